"""Whether openings stand out from ordinary ones, what they hide, and what they cost."""

import asyncio
import contextlib
import random
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from statistics import fmean, median
from typing import TypeVar

import numpy as np

from . import censor, ordinary
from .censor import Trace
from .contenders import OBFS4, RELAY, SCHLEP, Client, Contender
from .findings import Findings
from .ordinary import Opening, Write, in_turn, play
from .packets import Way
from .page_loads import data
from .path import FAR, NEAR, Lane, Path
from .process import PATIENCE
from .stats import wilson
from .testbed import Settings, stream_bed, together

T = TypeVar("T")
FOUND, RULE, INNER, COST = (
    "Found among ordinary flows",
    "The best rule",
    "Inner TLS or not?",
    "Cost of opening",
)
HELD_OUT, FURTHER = ", held out", ", looking further"
SPLITS = 10
WINDOW = censor.FURTHER_WINDOWS[-1]
CELL, FETCH = 536, 100_000
#: A short request, and one as long as a TLS hello with a post-quantum key share.
REQUESTS = (200, 1800)
#: No flight of a handshake is longer.
LONGEST_FLIGHT = 7000
INNER_TRIALS = ((4, 0.02), (4, 0.1), (4, 0.4), (4, 0.8), (6, 0.1))
FETCH_ROUND_TRIPS = (0.0, 0.1, 0.3)
MOST_BY_RULE, MOST_TOLD_APART, MOST_BYTES = 0.6, 0.6, 20_000


@dataclass
class Tunnel:
    """A bridge and its client at the two ends of a lane."""

    rng: random.Random
    writes: Sequence[Write] = ()
    client: Client = field(init=False)
    lane: Lane = field(init=False)

    async def serve(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        """Play the server's part, and stay until the client leaves."""
        with contextlib.suppress(EOFError, ConnectionError):
            await play((reader, writer), self.writes, up=False)
            await reader.read()

    async def carry(
        self,
        writes: Sequence[Write],
        round_trip: float,
        stay: float,
        *,
        whole: bool = True,
    ) -> tuple[Trace, float]:
        """Return the wire of a connection of `stay` s, and how long its writes took.

        If they must be `whole`, it lasts until they are.
        """
        self.writes, self.lane.round_trip = writes, round_trip
        known, start = len(self.lane.flows), time.monotonic()
        connection = await self.client.connect()
        with contextlib.closing(connection[1]):
            try:
                patience = PATIENCE if whole else stay
                await asyncio.wait_for(play(connection, writes, up=True), patience)
            except TimeoutError:
                if whole:
                    raise
            took = time.monotonic() - start
            await asyncio.sleep(max(stay - took, round_trip))
            packets = list(self.lane.flows[known].packets)
        # The next connection has another round trip, which must not reorder this one's end.
        await asyncio.sleep(round_trip)
        sign = {Way.UP: 1, Way.DOWN: -1}
        return [(it.time, sign[it.way] * len(it.payload)) for it in packets], took


@contextlib.asynccontextmanager
async def tunnels(
    who: Contender, path: Path, count: int
) -> AsyncIterator[list[Tunnel]]:
    """Run so many bridges, each with keys of its own."""
    async with contextlib.AsyncExitStack() as stack:
        running = [Tunnel(random.Random(seed)) for seed in range(count)]
        for tunnel in running:
            bed = await stack.enter_async_context(
                stream_bed(who, tunnel.serve, (NEAR, FAR))
            )
            tunnel.lane = path.lane(bed.server.port)
            tunnel.client = await bed.client(bed.server.port)
        yield running


async def on_each(
    running: Sequence[Tunnel], count: int, job: Callable[[Tunnel, int], Awaitable[T]]
) -> list[list[T]]:
    """Do a job so many times on each tunnel. They start apart, or they would delay each other."""

    async def repeat(tunnel: Tunnel) -> list[T]:
        await asyncio.sleep(tunnel.rng.uniform(0, 2))
        return [await job(tunnel, index) for index in range(count)]

    return await together(map(repeat, running))


def score(
    who: Contender,
    carried: Sequence[Sequence[tuple[int, Trace]]],
    flows: Sequence[Opening],
    name: str,
    findings: Findings,
) -> tuple[float, float]:
    """Return what a rule and a forest from half of the bridges find of the other half.

    That depends much on the halves, so it is the mean over several.
    """
    picked = range(1, len(flows), 2) if name == HELD_OUT else range(len(flows))
    rows = partial(censor.rows, further=name == FURTHER)
    others = rows([flows[index].first(WINDOW) for index in picked])
    bridges = [rows([it for index, it in one if index in picked]) for one in carried]
    bridges = [one for one in bridges if len(one)]
    by_rule, by_forest = [], []
    for seed in range(SPLITS):
        random.Random(seed).shuffle(bridges)
        known, unknown = np.vstack(bridges[::2]), np.vstack(bridges[1::2])
        rule = censor.best_rule(known, others)
        by_rule.append(censor.found_by(rule, unknown))
        by_forest.append(censor.found_by_forest(known, unknown, others))
    findings.cell(FOUND, who.name, f"Rule{name}", f"{fmean(by_rule):.0%}")
    findings.cell(FOUND, who.name, f"Forest{name}", f"{fmean(by_forest):.0%}")
    if not name:
        captures = [flow.capture for flow in flows]
        unseen = censor.unseen_false_positives(known, others, captures)
        findings.cell(RULE, who.name, "One half's", ", ".join(map(str, rule)))
        findings.cell(RULE, who.name, "Hits in other captures", f"{unseen:.1%}")
    return fmean(by_rule), fmean(by_forest)


async def blend(
    who: Contender,
    running: Sequence[Tunnel],
    flows: Sequence[Opening],
    count: int,
    findings: Findings,
) -> tuple[float, float, float]:
    """Return the shares that the rule, the forest and the detector of TLS find."""

    async def job(tunnel: Tunnel, _: int) -> tuple[int, Trace]:
        index, round_trip = (
            tunnel.rng.randrange(len(flows)),
            tunnel.rng.uniform(0.02, 0.3),
        )
        writes = flows[index].writes(WINDOW)
        stay = WINDOW + 2 * round_trip
        trace, _took = await tunnel.carry(writes, round_trip, stay, whole=False)
        return index, trace

    carried = await on_each(running, count, job)
    shares = [
        score(who, carried, flows, name, findings) for name in ("", HELD_OUT, FURTHER)
    ]
    flagged = fmean(
        censor.looks_like_tls(trace)
        for bridge in carried
        for index, trace in bridge
        if flows[index].is_tls
    )
    findings.cell(FOUND, who.name, "TLS inside flagged", f"{flagged:.0%}")
    return *shares[0], flagged


async def hide(
    running: Sequence[Tunnel], flows: Sequence[Opening], count: int, findings: Findings
) -> None:
    """Carry the first turns of real TLS connections, and as many of other protocols."""
    for length, round_trip in INNER_TRIALS:
        starts = [(flow.is_tls, flow.flights()[:length]) for flow in flows]
        kinds = [
            [
                in_turn(sizes)
                for is_tls, sizes in starts
                if is_tls == kind
                and len(sizes) == length
                and sizes[0] > 0
                and max(map(abs, sizes)) <= LONGEST_FLIGHT
            ]
            for kind in (False, True)
        ]

        async def job(
            tunnel: Tunnel,
            index: int,
            kinds: list[list[list[Write]]] = kinds,
            round_trip: float = round_trip,
        ) -> Trace:
            writes = tunnel.rng.choice(kinds[index % 2])
            return (await tunnel.carry(writes, round_trip, 8 * round_trip + 0.6))[0]

        carried = await on_each(running, count, job)
        splits = {
            "Other bridges": (carried[::2], carried[1::2]),
            "The same bridges": (
                [it[: count // 2] for it in carried],
                [it[count // 2 :] for it in carried],
            ),
        }
        row = f"{length} turns, round trip {round_trip * 1000:.0f} ms"
        for column, halves in splits.items():
            known, unknown = (
                [
                    [trace for bridge in half for trace in bridge[kind::2]]
                    for kind in (0, 1)
                ]
                for half in halves
            )
            accuracy = censor.told_apart(known, unknown)
            findings.cell(INNER, row, column, f"{accuracy:.0%}")
            if length == INNER_TRIALS[0][0] and column == "Other bridges":
                findings.expect(
                    accuracy <= MOST_TOLD_APART,
                    f"{row}: inner TLS is told apart at most 60% of the time",
                )


async def costs(
    who: Contender, running: Sequence[Tunnel], findings: Findings
) -> tuple[list[list[float]], float]:
    """Return the times of a first fetch on each path, and the median bytes of an echo."""
    times = []
    for round_trip in FETCH_ROUND_TRIPS:

        async def fetch(
            tunnel: Tunnel, _: int, round_trip: float = round_trip
        ) -> float:
            writes = in_turn([tunnel.rng.choice(REQUESTS), FETCH])
            return (await tunnel.carry(writes, round_trip, 0))[1]

        times.append([took for [took] in await on_each(running, 1, fetch)])
        text = f"{median(times[-1]):.2f} s, at most {max(times[-1]):.2f}"
        findings.cell(
            COST, who.name, f"100 kB, round trip {round_trip * 1000:.0f} ms", text
        )

    echoes = await on_each(
        running, 1, lambda it, _: it.carry(in_turn([CELL, CELL]), 0.02, 5)
    )
    spent = median(sum(abs(size) for _, size in trace) for [(trace, _)] in echoes)
    findings.cell(COST, who.name, "One cell echoed, 5 s", f"{spent / 1000:.1f} kB")
    return times, spent


async def run(settings: Settings, findings: Findings) -> None:
    """Put a plain relay, obfs4 and schlep before the same censor."""
    source = (root := data()) and root / "openings.jsonl.gz"
    if not source or not source.exists() or not settings.capture:
        remedy = "SCHLEP_DATA must name a folder with openings.jsonl.gz, and user namespaces work"
        findings.cell(FOUND, "Not measured", "Why", remedy)
        return
    every = ordinary.load(source)
    flows = [flow for flow in every if flow.is_substantial]
    found, spent = {}, {}
    with contextlib.closing(Path()) as path:
        for who in settings.among((RELAY, OBFS4, SCHLEP)):
            async with tunnels(who, path, 80) as running:
                found[who] = await blend(
                    who, running, flows, settings.pick(12, 4), findings
                )
                spent[who] = await costs(who, running, findings)
                if who is SCHLEP:
                    await hide(running, every, settings.pick(12, 4), findings)

    flags = [censor.looks_like_tls(flow.trace) for flow in flows if not flow.is_tls]
    findings.cell(
        FOUND, "Ordinary, not TLS", "TLS inside flagged", f"{fmean(flags):.0%}"
    )
    if SCHLEP not in found:
        return
    (rule, forest, flagged), (times, wire) = found[SCHLEP], spent[SCHLEP]
    findings.expect(
        rule <= MOST_BY_RULE, "a rule of three thresholds finds at most 60% of schlep"
    )
    findings.expect(
        forest <= found[OBFS4][1] - 0.05,
        "a forest finds 5 points less of schlep than of obfs4",
    )
    findings.expect(
        wilson(sum(flags), len(flags), 0.95)[1] >= flagged,
        "TLS inside schlep is flagged no more than other flows, within their 95% interval",
    )
    for round_trip, ours, theirs in zip(
        FETCH_ROUND_TRIPS, times, spent[OBFS4][0], strict=True
    ):
        findings.expect(
            max(ours) <= median(theirs) + 3 * round_trip + 0.2,
            f"round trip {round_trip * 1000:.0f} ms: no first fetch takes 3 round trips and 0.2 s more than obfs4's",
        )
    findings.expect(
        wire <= MOST_BYTES, "a connection that echoes one cell takes at most 20 kB"
    )
