"""Whether the times of a lone session show when it carries data.

A shape on a clock can still leak through its timer, which a process that traffic keeps
waking may fire differently from one that sleeps. Other sessions would mask that.
"""

import asyncio
import dataclasses
import random
import time
from collections.abc import Callable

from .classifier import features, held_out
from .contenders import CONSTANT, OFF, Contender
from .datagrams import session
from .findings import Findings
from .packets import Flow
from .stats import wilson
from .testbed import Settings, ask, datagram_bed, echo, stream_bed, together
from .workloads import CELL, CONFIDENCE

TABLE = "Silent or busy?"
WINDOW = 0.5
#: Four fifths of the writes of `constant` then carry data.
CELLS_PER_SECOND = 40
#: Each packet is delayed by a time drawn from zero to this many seconds.
PATHS = {"Exact times": 0.0, "Path jitter 0.1 ms": 1e-4, "Path jitter 1 ms": 1e-3}

#: When a window starts, and whether the application sends during it.
Window = tuple[float, bool]


async def alternate(settings: Settings, send: Callable[[bytes], None]) -> list[Window]:
    """Play silent and busy windows in random order."""
    labels = [False, True] * settings.pick(80, 30)
    random.shuffle(labels)
    windows = []
    for busy in labels:
        start = at = time.time()
        while (
            busy and (at := at + random.expovariate(CELLS_PER_SECOND)) < start + WINDOW
        ):
            await asyncio.sleep(at - time.time())
            send(bytes(CELL))
        await asyncio.sleep(start + WINDOW - time.time())
        windows.append((start, busy))
    return windows


async def over_tcp(settings: Settings, who: Contender) -> tuple[Flow, list[Window]]:
    """Echo the windows through a stream."""
    async with stream_bed(who, echo) as bed:
        observer = bed.observer(settings)
        reader, writer = await bed.connect(await bed.client(observer.port))
        await ask((reader, writer), bytes(CELL), CELL)
        draining = asyncio.create_task(reader.read())
        windows = await alternate(settings, writer.write)
        draining.cancel()
    return observer.flows[0], windows


async def over_udp(settings: Settings, who: Contender) -> tuple[Flow, list[Window]]:
    """Echo the windows as datagrams."""
    async with datagram_bed(who) as (bed, _):
        observer = bed.observer(settings)
        sender = await session(bed, observer.port)
        windows = await alternate(
            settings, lambda m: sender.endpoint.send(m, sender.client.port)
        )
    return observer.flows[-1], windows


async def run(settings: Settings, findings: Findings) -> None:
    """Classify the windows of `constant`, and of `off` as a control."""
    if settings.peers_only:
        return
    cases = {
        OFF.name: over_tcp(settings, OFF),
        CONSTANT.name: over_tcp(settings, CONSTANT),
        f"{CONSTANT.name} over UDP": over_udp(settings, CONSTANT),
    }
    for name, (flow, windows) in zip(
        cases, await together(cases.values()), strict=True
    ):
        for path, jitter in PATHS.items():
            late = (
                dataclasses.replace(p, time=p.time + random.uniform(0, jitter))
                for p in flow.packets
            )
            packets = sorted(late, key=lambda packet: packet.time)
            score = held_out(
                [
                    (
                        features([p for p in packets if 0 <= p.time - start < WINDOW]),
                        busy,
                    )
                    for start, busy in windows
                ]
            )
            low, high = wilson(score.correct, score.tested, 0.95)
            accuracy = f"{score.correct / score.tested:.0%} ({low:.0%} to {high:.0%})"
            findings.cell(TABLE, name, path, accuracy)
            # Exact times show how warm the caches were, which no program can control.
            if not jitter:
                continue
            low, _ = wilson(score.correct, score.tested, CONFIDENCE)
            wanted = "beats" if name == OFF.name else "is at"
            findings.expect(
                (low > 0.5) == (name == OFF.name),
                f"{name}, lone session, {path.lower()}: the classifier {wanted} chance",
            )
