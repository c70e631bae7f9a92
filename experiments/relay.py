"""The meddler in the middle: relays that record what they read and can flip a bit of it."""

import asyncio
import contextlib
import socket
import time
from collections.abc import Callable
from dataclasses import dataclass

from .packets import HOST, Flow, Packet, Way

Address = tuple[str, int]


def flipped(data: bytes, index: int) -> bytes:
    """Return `data` with the lowest bit of one byte changed, as in the paper."""
    changed = bytearray(data)
    changed[index] ^= 1
    return bytes(changed)


@dataclass(frozen=True)
class Close:
    """The end of one direction: its sender sent a FIN, or a reset."""

    time: float
    way: Way


class StreamRelay:
    """Relays TCP from `port` to a server."""

    def __init__(self, server_port: int) -> None:
        self.flows: list[Flow] = []
        self.closes: list[Close] = []
        self.flipped_at: float | None = None
        self._flip: tuple[Way, int] | None = None
        self._server_port = server_port
        self._listener = socket.create_server((HOST, 0), backlog=1024)
        self._listener.setblocking(False)
        self.port: int = self._listener.getsockname()[1]
        self._tasks = [asyncio.create_task(self._accept())]

    def flip(self, way: Way, after: int) -> None:
        """Flip a bit once `after` more bytes have gone this way."""
        self._flip = way, after

    async def _accept(self) -> None:
        while True:
            client, _ = await asyncio.get_running_loop().sock_accept(self._listener)
            self.flows.append(Flow())
            self._tasks.append(asyncio.create_task(self._serve(client, self.flows[-1])))

    async def _serve(self, client: socket.socket, flow: Flow) -> None:
        with client, socket.socket() as server:
            server.setblocking(False)
            for end in (client, server):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            await asyncio.get_running_loop().sock_connect(
                server, (HOST, self._server_port)
            )
            await asyncio.gather(
                self._pump(client, server, Way.UP, flow),
                self._pump(server, client, Way.DOWN, flow),
            )

    async def _pump(
        self, source: socket.socket, sink: socket.socket, way: Way, flow: Flow
    ) -> None:
        loop = asyncio.get_running_loop()
        with contextlib.suppress(ConnectionError):
            while data := await loop.sock_recv(source, 1 << 16):
                flow.packets.append(Packet(time.time(), way, data))
                # A sink that has closed is for the other pump to report.
                with contextlib.suppress(ConnectionError):
                    await loop.sock_sendall(sink, self._meddle(way, data))
        self.closes.append(Close(time.time(), way))
        with contextlib.suppress(OSError):
            sink.shutdown(socket.SHUT_WR)

    def _meddle(self, way: Way, data: bytes) -> bytes:
        if self._flip is None or self._flip[0] is not way:
            return data
        index = self._flip[1]
        if index >= len(data):
            self._flip = way, index - len(data)
            return data
        self._flip, self.flipped_at = None, time.time()
        return flipped(data, index)

    async def close(self) -> None:
        """Drop every connection."""
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        self._listener.close()


class Endpoint:
    """A UDP socket on loopback that keeps what it receives, and may act on it."""

    def __init__(self, handle: Callable[[bytes, Address], None] | None = None) -> None:
        self.received: list[bytes] = []
        self._handle = handle
        # asyncio's own transport will not send an empty datagram.
        self._socket = socket.socket(type=socket.SOCK_DGRAM)
        self._socket.bind((HOST, 0))
        self._socket.setblocking(False)
        self.port: int = self._socket.getsockname()[1]
        asyncio.get_running_loop().add_reader(self._socket, self._read)

    def _read(self) -> None:
        with contextlib.suppress(BlockingIOError):
            while True:
                data, sender = self._socket.recvfrom(1 << 16)
                self.received.append(data)
                if self._handle:
                    self._handle(data, sender)

    def send(self, data: bytes, port: int) -> None:
        """Send one datagram to a loopback port."""
        self._socket.sendto(data, (HOST, port))

    def close(self) -> None:
        """Release the socket."""
        asyncio.get_running_loop().remove_reader(self._socket)
        self._socket.close()


class DatagramRelay:
    """Relays UDP from `port` to a server, from a socket of its own for each client."""

    def __init__(self, server_port: int) -> None:
        self.flows: list[Flow] = []
        #: Maps each datagram to those that are sent on in its place.
        self.meddle: Callable[[Way, bytes], list[bytes]] = lambda _, data: [data]
        self._server_port = server_port
        self._front = Endpoint(self._from_client)
        self._backs: dict[int, tuple[Endpoint, Flow]] = {}
        self.port = self._front.port

    def _from_client(self, data: bytes, sender: Address) -> None:
        client = sender[1]
        if client not in self._backs:
            new = Flow()
            self.flows.append(new)
            self._backs[client] = (
                Endpoint(
                    lambda reply, _: self._pass(
                        new, Way.DOWN, reply, self._front, client
                    )
                ),
                new,
            )
        back, flow = self._backs[client]
        self._pass(flow, Way.UP, data, back, self._server_port)

    def _pass(
        self, flow: Flow, way: Way, data: bytes, out: Endpoint, port: int
    ) -> None:
        flow.packets.append(Packet(time.time(), way, data))
        for datagram in self.meddle(way, data):
            out.send(datagram, port)

    async def close(self) -> None:
        """Release every socket."""
        self._front.close()
        for back, _ in self._backs.values():
            back.close()
