"""The openings of ordinary connections, and how to play their turns through a tunnel."""

import asyncio
import gzip
import itertools
import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from .censor import FULL_SEGMENT, Trace, turns
from .contenders import Connection

LEAST_PACKETS, LEAST_BYTES = 8, 3000


@dataclass(frozen=True)
class Write:
    """What one application sends, and how long after the write before it has been sent or read."""

    up: bool
    size: int
    think: float = 0.0


@dataclass(frozen=True)
class Opening:
    """The first seconds of one connection."""

    trace: Trace
    round_trip: float
    is_tls: bool
    capture: str

    @property
    def is_substantial(self) -> bool:
        """Whether a censor could not rule it out as a tunnel by its length alone."""
        total = sum(abs(size) for _, size in self.trace)
        return len(self.trace) >= LEAST_PACKETS and total >= LEAST_BYTES

    def flights(self) -> list[int]:
        """Return the bytes of each turn, negative from the server."""
        return [sum(size for _, size in turn) for turn in turns(self.trace)]

    def first(self, seconds: float) -> Trace:
        """Return the packets of so many seconds."""
        return [it for it in self.trace if it[0] < self.trace[0][0] + seconds]

    def writes(self, seconds: float) -> list[Write]:
        """Return what the applications wrote in so many seconds, without the path's own delay."""
        packets = self.first(seconds)
        writes = [Write(packets[0][1] > 0, abs(packets[0][1]))]
        for (before, last), (at, size) in itertools.pairwise(packets):
            if last * size > 0 and abs(last) >= FULL_SEGMENT:
                writes[-1] = Write(
                    size > 0, writes[-1].size + abs(size), writes[-1].think
                )
            else:
                travel = self.round_trip if last > 0 > size else 0.0
                writes.append(Write(size > 0, abs(size), max(0, at - before - travel)))
        return writes


def load(path: Path) -> list[Opening]:
    """Read lines of JSON: `capture`, `rtt` in ms, `head` in hex, `packets` of ms and signed bytes."""
    with gzip.open(path, "rt") as lines:
        return [
            Opening(
                [(at / 1000, size) for at, size in flow["packets"]],
                (flow["rtt"] or 0) / 1000,
                flow["head"].startswith("1603"),
                flow["capture"],
            )
            for flow in map(json.loads, lines)
        ]


def in_turn(sizes: Sequence[int]) -> list[Write]:
    """Return flights that start with the client's, each sent when the one before has come."""
    return [Write(index % 2 == 0, abs(size)) for index, size in enumerate(sizes)]


async def play(connection: Connection, writes: Sequence[Write], *, up: bool) -> None:
    """Take one side's part."""
    reader, writer = connection
    for write in writes:
        if write.up == up:
            await asyncio.sleep(write.think)
            writer.write(bytes(write.size))
            await writer.drain()
        else:
            await reader.readexactly(write.size)
