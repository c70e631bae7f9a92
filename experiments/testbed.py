"""One server with its upstream, its observers and its clients, all ended together."""

import asyncio
import contextlib
import struct
import tempfile
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import TypeVar

from .capture import Capture
from .contenders import Client, Connection, Contender, Schlep, Server
from .packets import HOST
from .process import PATIENCE, Process, free_port
from .relay import DatagramRelay, Endpoint, StreamRelay

T = TypeVar("T")
Upstream = Callable[[asyncio.StreamReader, asyncio.StreamWriter], Awaitable[None]]
Observer = Capture | StreamRelay | DatagramRelay

GONE = (ConnectionError, asyncio.IncompleteReadError)
LENGTHS = struct.Struct("!HH")


@dataclass(frozen=True)
class Settings:
    """What the command line chose."""

    capture: bool
    quick: bool
    peers_only: bool

    def pick(self, full: T, quick: T) -> T:
        """Return the value for this length of run."""
        return quick if self.quick else full

    def among(self, contenders: Sequence[Contender]) -> list[Contender]:
        """Return those of the contenders that take part."""
        return [
            who
            for who in contenders
            if not (self.peers_only and isinstance(who, Schlep))
        ]


async def together(jobs: Iterable[Awaitable[T]]) -> list[T]:
    """Run jobs at once. If one fails, end the others first, so that no process is left behind."""
    tasks = [asyncio.ensure_future(job) for job in jobs]
    try:
        return await asyncio.gather(*tasks)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


async def answer(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    """Serve `ask`. Both sides send zeros, so that whatever looks random is the tunnel's work."""
    while True:
        request, reply = LENGTHS.unpack(await reader.readexactly(LENGTHS.size))
        await reader.readexactly(request - LENGTHS.size)
        writer.write(bytes(reply))


async def echo(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    """Send everything back."""
    while data := await reader.read(1 << 16):
        writer.write(data)


def request(length: int, reply: int) -> bytes:
    """Return a message of `length` bytes, to which `answer` replies with `reply` bytes."""
    return LENGTHS.pack(length, reply).ljust(length, b"\0")


async def ask(connection: Connection, message: bytes, reply: int) -> None:
    """Send a message, and wait for `reply` bytes."""
    connection[1].write(message)
    await asyncio.wait_for(connection[0].readexactly(reply), PATIENCE)


class Testbed:
    """Made by `stream_bed` or `datagram_bed`."""

    def __init__(
        self, who: Contender, server: Server, stack: contextlib.AsyncExitStack
    ) -> None:
        self.who = who
        self.server = server
        self._stack = stack
        self._started: list[Process] = []
        self._serving: Process | None = None
        stack.callback(self._kill_all)

    def _kill_all(self) -> None:
        for process in self._started:
            process.kill()

    async def restart(self) -> None:
        """Kill the server if it runs, and start it on the same port and state."""
        if self._serving:
            self._serving.kill()
        self._serving = await self.who.serve(self.server, self._started)
        await self._serving.bound(self.server.port, udp=self.server.udp)

    async def client(self, via: int) -> Client:
        """Start a client that dials the port `via`."""
        client = await self.who.dial(self.server, via, self._started)
        await client.process.bound(client.port, udp=self.server.udp)
        return client

    async def connect(self, client: Client) -> Connection:
        """Open a connection that lasts at most as long as the testbed."""
        connection = await client.connect()
        self._stack.callback(connection[1].close)
        return connection

    def endpoint(self) -> Endpoint:
        """Open a UDP socket that lasts as long as the testbed."""
        return self._stack.enter_context(contextlib.closing(Endpoint()))

    def stream_relay(self) -> StreamRelay:
        """Put a meddler before the server."""
        relay = StreamRelay(self.server.port)
        self._stack.push_async_callback(relay.close)
        return relay

    def datagram_relay(self) -> DatagramRelay:
        """Put a meddler before the server."""
        relay = DatagramRelay(self.server.port)
        self._stack.push_async_callback(relay.close)
        return relay

    def observer(self, settings: Settings) -> Observer:
        """Watch the wire. The flows are complete once the testbed has ended."""
        if not settings.capture:
            return self.datagram_relay() if self.server.udp else self.stream_relay()
        capture = Capture(self.server.port, udp=self.server.udp)
        self._stack.push_async_callback(capture.close)
        return capture


@contextlib.asynccontextmanager
async def _bed(
    who: Contender, forward: int, hosts: tuple[str, str] = (HOST, HOST), *, udp: bool
) -> AsyncIterator[Testbed]:
    async with contextlib.AsyncExitStack() as stack:
        state = stack.enter_context(
            tempfile.TemporaryDirectory(prefix="schlep-experiment-")
        )
        bed = Testbed(who, Server(free_port(), forward, state, udp, hosts), stack)
        await bed.restart()
        yield bed


@contextlib.asynccontextmanager
async def stream_bed(
    who: Contender, upstream: Upstream = answer, hosts: tuple[str, str] = (HOST, HOST)
) -> AsyncIterator[Testbed]:
    """Run a TCP server that forwards to `upstream`."""

    async def serve(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with (
            contextlib.closing(writer),
            contextlib.suppress(*GONE, asyncio.CancelledError),
        ):
            await upstream(reader, writer)

    listener = await asyncio.start_server(serve, HOST, 0, backlog=1024)
    with contextlib.closing(listener):
        async with _bed(
            who, listener.sockets[0].getsockname()[1], hosts, udp=False
        ) as bed:
            yield bed


@contextlib.asynccontextmanager
async def datagram_bed(who: Contender) -> AsyncIterator[tuple[Testbed, Endpoint]]:
    """Run a UDP server that forwards to an echo, and give that too."""
    upstream: Endpoint = Endpoint(lambda data, sender: upstream.send(data, sender[1]))
    with contextlib.closing(upstream):
        async with _bed(who, upstream.port, udp=True) as bed:
            yield bed, upstream
