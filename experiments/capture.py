"""A packet capture of one loopback port, with the kernel's timestamps."""

import asyncio
import ctypes
import mmap
import socket
import struct

from .packets import Flow, Packet, Way

ETH_P_IP = 0x0800
SO_ATTACH_FILTER = 26
SOL_PACKET, PACKET_RX_RING, PACKET_STATISTICS, PACKET_VERSION = 263, 5, 6, 10
TPACKET_V3 = 2
TCP_SYN = 2

# A ring, unlike a socket buffer, may be large enough to ride out a pause of this process.
BLOCK, BLOCKS = 1 << 17, 256
RETIRE_MS = 10


def port_filter(protocol: int, port: int) -> bytes:
    """Return a classic BPF program that keeps one port of one protocol."""
    program = [
        (0x30, 0, 0, 9),  # load the IP protocol
        (0x15, 0, 6, protocol),
        (0xB1, 0, 0, 0),  # index past the IP header
        (0x48, 0, 0, 0),  # load the source port
        (0x15, 2, 0, port),
        (0x48, 0, 0, 2),  # load the destination port
        (0x15, 0, 1, port),
        (0x06, 0, 0, BLOCK),  # keep
        (0x06, 0, 0, 0),  # drop
    ]
    return b"".join(struct.pack("HBBI", *instruction) for instruction in program)


class Dissector:
    """Sorts the IP packets of one server port into flows."""

    def __init__(self, port: int) -> None:
        self.port = port
        self.flows: list[Flow] = []
        self._by_client: dict[int, tuple[Flow, set[tuple[Way, int]]]] = {}

    def add(self, time: float, ip: bytes) -> None:
        """Take one IPv4 packet."""
        body = ip[(ip[0] & 15) * 4 :]
        source, destination, sequence = struct.unpack_from("!HHI", body)
        way, client = (
            (Way.UP, source) if destination == self.port else (Way.DOWN, destination)
        )
        tcp = ip[9] == socket.IPPROTO_TCP
        flow, seen = self._by_client.get(client, (None, set()))
        reused_port = (
            tcp and way is Way.UP and body[13] & TCP_SYN and (way, sequence) not in seen
        )
        if flow is None or reused_port:
            flow, seen = self._by_client[client] = Flow(), {(way, sequence)}
            self.flows.append(flow)
        if not tcp:
            flow.packets.append(Packet(time, way, body[8:]))
            return
        payload = body[(body[12] >> 4) * 4 :]
        # A busy machine retransmits even on loopback, which is no write of the contender's.
        if payload and (way, sequence) not in seen:
            seen.add((way, sequence))
            flow.packets.append(Packet(time, way, payload))


class Capture:
    """Fills `flows` from the event loop until it is closed. Clients dial `port` itself."""

    def __init__(self, port: int, *, udp: bool) -> None:
        self.port = port
        self._dissector = Dissector(port)
        self.flows = self._dissector.flows
        self._socket = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM)
        program = port_filter(socket.IPPROTO_UDP if udp else socket.IPPROTO_TCP, port)
        code = ctypes.create_string_buffer(program)
        reference = struct.pack("HP", len(program) // 8, ctypes.addressof(code))
        self._socket.setsockopt(socket.SOL_SOCKET, SO_ATTACH_FILTER, reference)
        self._socket.setsockopt(SOL_PACKET, PACKET_VERSION, TPACKET_V3)
        request = struct.pack("7I", BLOCK, BLOCKS, BLOCK, BLOCKS, RETIRE_MS, 0, 0)
        self._socket.setsockopt(SOL_PACKET, PACKET_RX_RING, request)
        self._ring = mmap.mmap(self._socket.fileno(), BLOCK * BLOCKS)
        self._block = 0
        self._socket.bind(("lo", ETH_P_IP))
        asyncio.get_running_loop().add_reader(self._socket, self._drain)

    def _drain(self) -> None:
        while True:
            start = self._block * BLOCK
            status, count, offset = struct.unpack_from("3I", self._ring, start + 8)
            if not status & 1:
                return
            at = start + offset
            for _ in range(count):
                step, seconds, nanos, length, ip = struct.unpack_from(
                    "4I10xH", self._ring, at
                )
                self._dissector.add(
                    seconds + nanos / 1e9, self._ring[at + ip : at + ip + length]
                )
                at += step
            struct.pack_into("I", self._ring, start + 8, 0)
            self._block = (self._block + 1) % BLOCKS

    async def close(self) -> None:
        """Stop, and refuse to vouch for a capture with holes in it."""
        await asyncio.sleep(5 * RETIRE_MS / 1000)
        self._drain()
        _, dropped = struct.unpack(
            "2I", self._socket.getsockopt(SOL_PACKET, PACKET_STATISTICS, 8)
        )
        asyncio.get_running_loop().remove_reader(self._socket)
        self._ring.close()
        self._socket.close()
        if dropped:
            message = (
                f"the capture lost {dropped} packets; run again on a quieter machine"
            )
            raise RuntimeError(message)
