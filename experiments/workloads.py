"""Whether an observer can tell two workloads apart from sizes and times."""

import asyncio
import random
import socket
import struct
import subprocess
import tempfile
import time
from pathlib import Path

from .classifier import Example, features, held_out
from .contenders import CONSTANT, OBFS4, OFF, SCHLEP, Contender, Schlep
from .findings import Findings
from .packets import Flow
from .process import schlep, until
from .stats import wilson
from .testbed import Observer, Settings, Testbed, ask, request, stream_bed, together

TABLE = "Chat or browsing?"
CELL = 536
#: Both workloads hold their connection for longer than this, and only this much is classified.
SECONDS = 6.0
AT_ONCE = 20
#: For the verdicts. A sound shape then fails once in a thousand runs, not once in twenty.
CONFIDENCE = 0.999
ADAPTIVE = Schlep("schlep adaptive", "shape=adaptive")


def script(rng: random.Random, *, browsing: bool) -> list[tuple[float, int]]:
    """Return when to send a cell, and how many bytes the reply to each has.

    Chat gets one cell back five times a second. Browsing gets about five once a second, so both
    download as much.
    """
    steps, at = [], 0.0
    while at < SECONDS:
        steps.append((at, CELL * (rng.randint(1, 9) if browsing else 1)))
        at += rng.expovariate(1 if browsing else 5)
    return steps


def video_call_pcap(rng: random.Random) -> bytes:
    """Return a made-up capture of one TCP flow, for `mimic` to learn from."""
    records, sequences, at = [], [1, 1], 0.0
    for _ in range(4000):
        down = rng.random() < 0.6
        length = (
            rng.randint(900, 1400)
            if down and rng.random() < 0.7
            else rng.randint(80, 700)
        )
        hosts = [socket.inet_aton(host) for host in ("192.0.2.1", "192.0.2.2")]
        ports = [50_000, 443]
        ip = (
            struct.pack("!BxH4xBB2x", 0x45, 40 + length, 64, 6)
            + hosts[down]
            + hosts[not down]
        )
        numbers = ports[down], ports[not down], sequences[down], sequences[not down]
        packet = (
            ip + struct.pack("!HHIIBBH4x", *numbers, 0x50, 0x18, 0xFFFF) + bytes(length)
        )
        sequences[down] += length
        at += rng.expovariate(80)
        header = struct.pack(
            "<4I", int(at), int(at % 1 * 1e6), len(packet), len(packet)
        )
        records.append(header + packet)
    return struct.pack("<IHH8xII", 0xA1B2C3D4, 2, 4, 65_535, 101) + b"".join(records)


def mimic(directory: Path) -> Schlep:
    """Have schlep learn a profile, and return the contender that uses it."""
    capture, profile = directory / "call.pcap", directory / "call.profile"
    capture.write_bytes(video_call_pcap(random.Random(0)))
    command = [schlep(), "shape", "learn", str(capture), "-o", str(profile)]
    subprocess.run(command, check=True, capture_output=True)
    return Schlep("schlep mimic", "shape=mimic", f"profile={profile}")


async def nth_flow(observer: Observer, index: int) -> Flow:
    """Wait for a flow to appear."""
    return (await until(lambda: observer.flows[index:], "a connection on the wire"))[0]


async def user(
    bed: Testbed, observer: Observer, labels: list[bool], dialling: asyncio.Lock
) -> list[tuple[Flow, bool]]:
    """Play workloads one after another, from a client process that carries nothing else."""
    played = []
    rng = random.Random()
    while labels:
        browsing = labels.pop()
        client = await bed.client(observer.port)
        # One at a time, so that the next flow on the wire is this connection's.
        async with dialling:
            known = len(observer.flows)
            connection = await client.connect()
            started = time.monotonic()
            flow = await nth_flow(observer, known)
        steps = script(rng, browsing=browsing)
        for at, reply in steps:
            await asyncio.sleep(started + at - time.monotonic())
            connection[1].write(request(CELL, reply))
        await ask(connection, b"", sum(reply for _, reply in steps))
        await asyncio.sleep(started + SECONDS + 0.5 - time.monotonic())
        connection[1].close()
        client.process.kill()
        played.append((flow, browsing))
    return played


async def collect(settings: Settings, who: Contender) -> list[tuple[Flow, bool]]:
    """Return labelled flows of one server."""
    labels = [False, True] * settings.pick(150, 30)
    random.shuffle(labels)
    async with stream_bed(who) as bed:
        observer, dialling = bed.observer(settings), asyncio.Lock()
        users = await together(
            user(bed, observer, labels, dialling) for _ in range(AT_ONCE)
        )
    return [flow for played in users for flow in played]


def example(flow: Flow, label: bool) -> Example:
    """Describe the same length of every flow."""
    end = flow.packets[0].time + SECONDS
    return features([packet for packet in flow.packets if packet.time < end]), label


async def run(settings: Settings, findings: Findings) -> None:
    """Classify the flows of each shape, and of obfs4."""
    with tempfile.TemporaryDirectory(prefix="schlep-experiment-") as directory:
        contenders: list[Contender] = [OBFS4]
        if not settings.peers_only:
            contenders += [OFF, SCHLEP, ADAPTIVE, mimic(Path(directory)), CONSTANT]
        results = await together(collect(settings, who) for who in contenders)
    # Only now, as the arithmetic would stall the workloads that still run.
    for who, flows in zip(contenders, results, strict=True):
        score = held_out([example(flow, label) for flow, label in flows])
        low, high = wilson(score.correct, score.tested, 0.95)
        findings.cell(
            TABLE, who.name, "Accuracy", f"{score.correct / score.tested:.0%}"
        )
        findings.cell(TABLE, who.name, "95% interval", f"{low:.0%} to {high:.0%}")
        findings.cell(
            TABLE, who.name, "Best feature", score.best_feature if low > 0.5 else "none"
        )
        low, high = wilson(score.correct, score.tested, CONFIDENCE)
        if who is CONSTANT:
            findings.expect(
                low <= 0.5 <= high, f"the classifier is at chance for {who.name}"
            )
        elif who in (OBFS4, OFF):
            findings.expect(low > 0.5, f"the classifier beats chance for {who.name}")
