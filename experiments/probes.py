"""Send a server garbage and replays, as a censor's prober would, and see what comes back."""

import asyncio
import contextlib
import itertools
import os
import time
from dataclasses import dataclass

from .contenders import OBFS4, SCHLEP, SHADOWSOCKS, Contender
from .findings import Findings, tally
from .packets import HOST, Way
from .relay import flipped
from .testbed import Settings, Testbed, answer, ask, request, stream_bed, together

TABLE = "Probe"
GARBAGE = (
    *range(257),
    512,
    1000,
    1448,
    4096,
    8191,
    8192,
    8193,
    16_384,
    65_536,
    1 << 20,
)
ALTERED_AT = (0, 16, 31, 32, 47, 63, 64, 80, 100, 500, -1)
SILENT, ANSWERED, FIN, RESET = "silent, open", "answered", "FIN", "reset"
HALF_CLOSED = "Garbage, then FIN"
RESTARTED = "Exact replay after `kill -9`"


@dataclass(frozen=True)
class Reaction:
    """The first thing that the server did, and after how many seconds."""

    kind: str
    seconds: float


Reactions = dict[str, list[Reaction]]


@dataclass
class Upstream:
    """Counts the connections that the server forwards."""

    connections: int = 0

    async def serve(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        """Answer one of them."""
        self.connections += 1
        await answer(reader, writer)


async def probe(port: int, data: bytes, watch: float, *, fin: bool = False) -> Reaction:
    """Send `data` on a new connection, and wait."""
    reader, writer = await asyncio.open_connection(HOST, port)
    started = time.monotonic()
    with contextlib.closing(writer):
        writer.write(data)
        if fin:
            writer.write_eof()
        try:
            kind = ANSWERED if await asyncio.wait_for(reader.read(1), watch) else FIN
        except asyncio.exceptions.TimeoutError:
            kind = SILENT
        except ConnectionError:
            kind = RESET
    return Reaction(kind, time.monotonic() - started)


def describe(reactions: list[Reaction]) -> str:
    """Sum up reactions, with the time of those that were slow in coming."""
    slow = [r.seconds for r in reactions if r.kind != SILENT and r.seconds > 5]
    span = (
        "-".join(dict.fromkeys(f"{end(slow):.0f}" for end in (min, max)))
        if slow
        else ""
    )
    return tally(
        f"{r.kind} after {span} s" if r.seconds in slow else r.kind for r in reactions
    )


async def record(bed: Testbed) -> list[bytes]:
    """Hold a real conversation. Return the client's first flight, and all that it sent."""
    relay = bed.stream_relay()
    connection = await bed.connect(await bed.client(relay.port))
    for _ in range(3):
        await ask(connection, request(600, 500), 500)
    [flow] = relay.flows
    first = itertools.takewhile(lambda packet: packet.way is Way.UP, flow.packets)
    recordings = [b"".join(packet.payload for packet in first), flow.stream(Way.UP)]
    connection[1].close()
    return recordings


def altered(real: bytes) -> list[bytes]:
    """Return a recording with a bit flipped at many places, cut short, and extended."""
    flips = [flipped(real, index) for index in ALTERED_AT if index < len(real)]
    return [*flips, real[: len(real) // 2], real + os.urandom(100)]


async def probe_running(who: Contender, watch: float) -> tuple[Reactions, int]:
    """Return the reactions, and how many probes reached the upstream."""
    upstream = Upstream()
    async with stream_bed(who, upstream.serve) as bed:
        recordings = await record(bed)
        kinds = {
            f"Garbage, {len(GARBAGE)} lengths": [os.urandom(n) for n in GARBAGE],
            HALF_CLOSED: [os.urandom(n) for n in GARBAGE[::20]],
            "Exact replay": recordings,
            "Altered replay": [bad for real in recordings for bad in altered(real)],
        }
        port = bed.server.port
        reactions = await together(
            together(
                [probe(port, data, watch, fin=kind == HALF_CLOSED) for data in sent]
            )
            for kind, sent in kinds.items()
        )
        return dict(zip(kinds, reactions, strict=True)), upstream.connections - 1


async def probe_restarted(who: Contender, watch: float) -> tuple[Reactions, int]:
    """Do the same for replays to a server that was killed since the recording."""
    upstream = Upstream()
    async with stream_bed(who, upstream.serve) as bed:
        recordings = await record(bed)
        await bed.restart()
        reactions = await together(
            probe(bed.server.port, real, watch) for real in recordings
        )
        # Silence means nothing from a server that no longer serves anyone.
        await record(bed)
        return {RESTARTED: reactions}, upstream.connections - 2


async def run(settings: Settings, findings: Findings) -> None:
    """Probe each server for longer than obfs4 waits before it closes."""
    watch = settings.pick(100.0, 4.0)
    contenders = settings.among((SHADOWSOCKS, OBFS4, SCHLEP))
    results = await together(
        together([probe_running(who, watch), probe_restarted(who, watch)])
        for who in contenders
    )
    for who, [(running, dialled), (restarted, dialled_later)] in zip(
        contenders, results, strict=True
    ):
        for kind, reactions in (running | restarted).items():
            findings.cell(TABLE, kind, who.name, describe(reactions))
            kinds = {reaction.kind for reaction in reactions}
            if who is SCHLEP:
                wanted = FIN if kind == HALF_CLOSED else SILENT
                findings.expect(kinds == {wanted}, f"schlep, {kind.lower()}: {wanted}")
        if who is SCHLEP:
            findings.expect(
                dialled + dialled_later == 0, "schlep: no probe reaches the upstream"
            )
        else:
            # Their filters live in memory. This shows that a recording is fit to be answered.
            answered = any(r.kind == ANSWERED for r in restarted[RESTARTED])
            findings.expect(answered, f"{who.name} answers a replay after a restart")
