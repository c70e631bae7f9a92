"""What an observer on the wire sees."""

from dataclasses import dataclass, field
from enum import Enum

HOST = "127.0.0.1"


class Way(Enum):
    """A direction, named as in the paper."""

    UP = "request"
    DOWN = "response"

    @property
    def back(self) -> "Way":
        """The opposite direction."""
        return Way.DOWN if self is Way.UP else Way.UP


@dataclass(frozen=True, slots=True)
class Packet:
    """One datagram, or one TCP segment that carries data. The time is since the epoch."""

    time: float
    way: Way
    payload: bytes


@dataclass
class Flow:
    """The packets between one client socket and the server, in order."""

    packets: list[Packet] = field(default_factory=list)

    def going(self, way: Way, since: float = 0.0) -> list[Packet]:
        """Return the packets of one direction."""
        return [
            packet
            for packet in self.packets
            if packet.way is way and packet.time >= since
        ]

    def stream(self, way: Way) -> bytes:
        """Return all the bytes of one direction."""
        return b"".join(packet.payload for packet in self.going(way))
