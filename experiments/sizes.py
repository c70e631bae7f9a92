"""The smallest packet that each protocol sends, and how sizes depend on the messages."""

import asyncio
import math
from dataclasses import dataclass

from .contenders import CONSTANT, OBFS4, SCHLEP, SHADOWSOCKS, STREAMS, Contender, Schlep
from .findings import LENGTHS, SMALLEST, Findings
from .packets import Flow, Way
from .testbed import Settings, ask, echo, stream_bed, together

TABLE = "Packet sizes"
SINGLE_BYTES = Schlep(
    "schlep constant, `size=1`", "shape=constant", "size=1", "interval=1ms"
)
SHORT, LONG = 1, 600
MESSAGES = 200
#: Handshakes and schlep's opening are over by then.
SETTLE = 3.5
#: A packet this far from its neighbours is a whole write, and not the tail of a larger one.
ISOLATION = 0.0005
#: Two tags, a length and one byte.
SHADOWSOCKS_SMALLEST = 35


@dataclass(frozen=True)
class Observed:
    """Flows, and the time after which they carried only the messages under study."""

    flows: list[Flow]
    since: float = 0.0

    def sizes(self, way: Way) -> list[int]:
        """Return the size of every packet."""
        return [
            len(p.payload) for flow in self.flows for p in flow.going(way, self.since)
        ]


def isolated(flows: list[Flow], way: Way) -> list[int]:
    """Return the sizes of the packets with a pause before and after them."""
    sizes = []
    for flow in flows:
        packets = flow.going(way)
        times = [-math.inf, *(packet.time for packet in packets), math.inf]
        for before, packet, after in zip(times, packets, times[2:], strict=False):
            if min(packet.time - before, after - packet.time) >= ISOLATION:
                sizes.append(len(packet.payload))
    return sizes


def obfuscation(short: list[int], long: list[int]) -> str:
    """Name the paper's category from the sizes that short and long messages produce."""
    usual_short, usual_long = (
        max(set(sizes), key=sizes.count) for sizes in (short, long)
    )
    fixed = (
        min(short.count(usual_short) / len(short), long.count(usual_long) / len(long))
        > 0.9
    )
    if not fixed:
        return "Padding"
    return "Shaping" if usual_short == usual_long else "None"


async def messages(
    settings: Settings, who: Contender, length: int, count: int
) -> Observed:
    """Echo `count` messages on one connection, one at a time."""
    async with stream_bed(who, echo) as bed:
        observer = bed.observer(settings)
        connection = await bed.connect(await bed.client(observer.port))
        await ask(connection, bytes(length), length)
        await asyncio.sleep(SETTLE)
        since = observer.flows[0].packets[-1].time + 1e-6
        for _ in range(count):
            await ask(connection, bytes(length), length)
            await asyncio.sleep(0.005)
    return Observed(observer.flows, since)


async def idlers(settings: Settings, who: Contender) -> list[Flow]:
    """Leave many connections idle, since each sends a lone packet only now and then."""
    async with stream_bed(who, echo) as bed:
        observer = bed.observer(settings)
        client = await bed.client(observer.port)
        for _ in range(20):
            connections = await together(bed.connect(client) for _ in range(20))
            await together(ask(connection, b"\0", 1) for connection in connections)
        await asyncio.sleep(settings.pick(30, 15))
    return observer.flows


async def measure(
    settings: Settings, who: Contender
) -> tuple[Observed, Observed, list[Flow]]:
    """Return the short messages, the long ones, and every flow of this contender."""
    if who is SINGLE_BYTES:
        only = await messages(settings, who, SHORT, 5)
        return only, only, only.flows
    short, long = await together(
        messages(settings, who, n, MESSAGES) for n in (SHORT, LONG)
    )
    # An idle `constant` session shows nothing new, at a hundred packets a second.
    idle = [] if who is CONSTANT else await idlers(settings, who)
    return short, long, short.flows + long.flows + idle


async def run(settings: Settings, findings: Findings) -> None:
    """Measure each contender with one-byte messages, longer ones, and none."""
    contenders = settings.among((*STREAMS, SINGLE_BYTES))
    results = await together(measure(settings, who) for who in contenders)
    for who, (short, long, flows) in zip(contenders, results, strict=True):
        smallest, kinds = {}, set()
        for way in Way:
            kind = obfuscation(short.sizes(way), long.sizes(way))
            kinds.add(kind)
            smallest[way] = min(isolated(flows, way))
            findings.summarise(who, way, LENGTHS, kind, udp=False)
            findings.summarise(who, way, SMALLEST, str(smallest[way]), udp=False)
            findings.cell(TABLE, who.name, f"Smallest {way.value}", str(smallest[way]))
        small = {size for way in Way for size in isolated(flows, way) if size <= 32}
        replies = set(short.sizes(Way.DOWN))
        findings.cell(TABLE, who.name, "Sizes seen of 1 to 32", str(len(small)))
        findings.cell(
            TABLE, who.name, "Sizes seen for a one-byte reply", str(len(replies))
        )

        least = set(smallest.values())
        if who is SHADOWSOCKS:
            holds = least == {SHADOWSOCKS_SMALLEST} and kinds == {"None"}
            findings.expect(
                holds, f"{who.name} does not pad, and its smallest message is 35 bytes"
            )
        elif who is OBFS4:
            # The paper says 44. A server that draws a target of 22 sends one byte unpadded.
            findings.expect(
                min(least) >= 22, "obfs4 sends nothing shorter than a frame"
            )
        elif who is CONSTANT:
            findings.expect(
                kinds == {"Shaping"}, f"{who.name}: sizes do not depend on messages"
            )
        else:
            findings.expect(
                least == {1}, f"{who.name} sends lone packets of one byte, each way"
            )
        if who is SCHLEP:
            findings.expect(
                len(small) == 32, "schlep sends every size from 1 to 32 bytes"
            )
