"""Flip one bit of a live connection, and see who closes."""

import asyncio
import contextlib
import time
from dataclasses import dataclass, field

from .contenders import OBFS4, SHADOWSOCKS, STREAMS, Connection, Contender, Schlep
from .findings import ACTIVE, CLOSE, Findings, tally, yes_no
from .packets import Way
from .process import until
from .relay import StreamRelay
from .testbed import GONE, Settings, stream_bed, together

TABLE = "Flipped bit"
#: The paper's message lengths.
MESSAGE = {Way.UP: 600, Way.DOWN: 500}
PERIOD = 0.1
#: Offsets from the start of the connection: salts, keys and first records.
EARLY = (0, 33, 70, 200)
#: Offsets from the start of a later write: for the peers, a length, its tag and the payload.
LATE = (0, 10, 40, 300)
#: Past schlep's opening, so that only application data keeps the default shape sending.
LATE_SECONDS = 4.0
OPEN = "stays open"


@dataclass
class Talk:
    """Two applications that send on their own clocks, whether or not anything arrives."""

    #: When each direction last delivered anything.
    delivered: dict[Way, float] = field(default_factory=dict)
    corrupted: bool = False

    async def run(self, connection: Connection, way: Way) -> None:
        """Send in one direction and listen to the other, until the tunnel ends the connection."""
        reader, writer = connection

        async def speak() -> None:
            while not writer.is_closing():
                writer.write(bytes(MESSAGE[way]))
                await asyncio.sleep(PERIOD)

        speaking = asyncio.create_task(speak())
        try:
            while data := await reader.read(1 << 16):
                self.delivered[way.back] = time.time()
                self.corrupted |= any(data)
        finally:
            speaking.cancel()
            writer.close()


@dataclass(frozen=True)
class Outcome:
    """What followed one flip. The last two describe the second half of the watch."""

    closer: str
    corrupted: bool
    delivers: bool
    receiver_writes: bool


def judge(relay: StreamRelay, talk: Talk, way: Way, half_time: float) -> Outcome:
    """Read the outcome off the relay and the applications."""
    closer = OPEN
    if relay.closes:
        closer = "client closes" if relay.closes[0].way is Way.UP else "server closes"
    delivers = talk.delivered.get(way, 0.0) > half_time
    return Outcome(
        closer,
        talk.corrupted,
        delivers,
        bool(relay.flows[0].going(way.back, half_time)),
    )


async def trial(
    who: Contender, way: Way, offset: int | None, watch: float, late: bool
) -> Outcome:
    """Run one connection on a server of its own. With no offset, flip nothing."""
    talk = Talk()
    async with stream_bed(
        who, lambda *connection: talk.run(connection, Way.DOWN)
    ) as bed:
        relay = bed.stream_relay()
        client = await bed.client(relay.port)

        async def application() -> None:
            with contextlib.suppress(*GONE):
                await talk.run(await bed.connect(client), Way.UP)

        running = asyncio.create_task(application())
        try:
            if late:
                await until(
                    lambda: len(talk.delivered) == len(Way), f"{who.name} to carry data"
                )
                await asyncio.sleep(LATE_SECONDS)
            if offset is not None:
                relay.flip(way, offset)
                await until(
                    lambda: relay.flipped_at, f"{who.name} to send {offset} bytes"
                )
            await asyncio.sleep(watch)
            return judge(relay, talk, way, time.time() - watch / 2)
        finally:
            running.cancel()


async def direction(
    who: Contender, way: Way, watch: float
) -> tuple[list[Outcome], ...]:
    """Return the early flips, the late flips and one control."""
    groups = ((EARLY, False), (LATE, True), ((None,), True))
    trials = (
        [trial(who, way, at, watch, late) for at in offsets] for offsets, late in groups
    )
    return tuple(await together(together(group) for group in trials))


async def run(settings: Settings, findings: Findings) -> None:
    """Flip early and late, in each direction, for each contender."""
    watch = settings.pick(10.0, 3.0)
    cases = [(who, way) for who in settings.among(STREAMS) for way in Way]
    results = await together(direction(who, way, watch) for who, way in cases)
    for (who, way), (early, late, [control]) in zip(cases, results, strict=True):
        for when, outcomes in (("early", early), ("late", late)):
            closers = tally(outcome.closer for outcome in outcomes)
            findings.cell(TABLE, who.name, f"{way.value.capitalize()}, {when}", closers)
        flips = early + late
        never = all(outcome.closer == OPEN for outcome in flips)
        intact = not any(outcome.corrupted or outcome.delivers for outcome in flips)
        findings.summarise(
            who, way, CLOSE, "Never" if never else "Auth fail", udp=False
        )
        findings.summarise(who, way, ACTIVE, yes_no(never and intact), udp=False)

        name = f"{who.name}, {way.value}"
        findings.expect(
            control.closer == OPEN and control.delivers and intact,
            f"{name}: data flows without a flip, and stops after one",
        )
        receiver_closes = "server closes" if way is Way.UP else "client closes"
        if who is OBFS4 or (who is SHADOWSOCKS and way is Way.DOWN):
            closes = all(outcome.closer == receiver_closes for outcome in late)
            findings.expect(closes, f"{name}: the {receiver_closes} on a bad tag")
        else:
            findings.expect(never, f"{name}: nobody closes on a bad tag")
        if isinstance(who, Schlep):
            writes = all(outcome.receiver_writes for outcome in late)
            findings.expect(
                writes, f"{name}: the receiver of a bad tag goes on sending"
            )
