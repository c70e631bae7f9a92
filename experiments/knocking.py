"""Whether the UDP tunnels of different bridges open alike."""

import asyncio
import itertools
from collections.abc import Sequence

from .contenders import SCHLEP, Contender
from .datagrams import session
from .findings import Findings
from .packets import Flow, Way
from .testbed import Settings, datagram_bed, together
from .workloads import ADAPTIVE

TABLE = "UDP openings, most bridges alike"
BRIDGES, AT_ONCE = 60, 10
#: Values within this ratio of each other count as alike.
ALIKE = 1.25
MOST_ALIKE = 0.5
SECONDS = 1.0


def describe(flow: Flow) -> dict[str, list[float]]:
    """Return features by kind. Each kind has several, of which the table gives the worst."""
    found: dict[str, list[float]] = {
        "Sizes": [],
        "Gaps": [],
        "Bytes": [],
        "Datagrams": [],
    }
    for way in Way:
        end = flow.packets[0].time + SECONDS
        packets = [packet for packet in flow.going(way) if packet.time < end]
        found["Sizes"] += [len(packet.payload) for packet in packets[:5]]
        found["Gaps"] += [b.time - a.time for a, b in itertools.pairwise(packets[:5])]
        found["Bytes"].append(sum(len(packet.payload) for packet in packets))
        found["Datagrams"].append(len(packets))
    return found


def most_alike(values: Sequence[float]) -> float:
    """Return the largest share of the values that one band holds."""
    bands = (sum(low <= value <= low * ALIKE for value in values) for low in values)
    return max(bands) / len(values)


async def opening(settings: Settings, who: Contender) -> Flow:
    """Return the first session of a new bridge."""
    async with datagram_bed(who) as (bed, _):
        observer = bed.observer(settings)
        await session(bed, observer.port)
        await asyncio.sleep(SECONDS)
    return observer.flows[0]


async def run(settings: Settings, findings: Findings) -> None:
    """Compare the first datagrams of many bridges."""
    for who in settings.among((SCHLEP, ADAPTIVE)):
        flows = []
        for _ in range(BRIDGES // AT_ONCE):
            flows += await together(opening(settings, who) for _ in range(AT_ONCE))
        described = [describe(flow) for flow in flows]
        shares = {
            kind: max(
                map(most_alike, zip(*(it[kind] for it in described), strict=False))
            )
            for kind in described[0]
        }
        for kind, share in shares.items():
            findings.cell(TABLE, who.name, kind, f"{share:.0%}")
        findings.expect(
            max(shares.values()) <= MOST_ALIKE,
            f"{who.name} over UDP: no size, gap or count is alike in over half of the bridges",
        )
