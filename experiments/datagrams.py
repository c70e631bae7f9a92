"""The same questions for the datagram protocols, which have no close to observe."""

import asyncio
import functools
import os
import random
import time
from collections.abc import Callable
from dataclasses import dataclass

from .contenders import CONSTANT, DATAGRAMS, SHADOWSOCKS, Client, Contender, Schlep
from .findings import ACTIVE, LENGTHS, PASSIVE, SMALLEST, Findings, yes_no
from .packets import Way
from .process import PATIENCE
from .relay import Endpoint, flipped
from .sizes import LONG, MESSAGES, SETTLE, Observed, obfuscation
from .testbed import Settings, Testbed, datagram_bed, together
from .uniformity import looks_random

TABLE = "Datagrams"
GARBAGE = (*range(257), 512, 1000, 1200, 1400, 1472, 9000, 65_507)
TRIES = 40
CLIENTS = 120
START_BYTES = 48
#: Long enough for any reply on loopback, at the pace of any shape here.
QUIET = 1.5
#: A salt, a tag, and an IPv4 address with its type and port.
SHADOWSOCKS_SMALLEST = 55


@dataclass
class Sender:
    """An application that sends through a client to the echo."""

    endpoint: Endpoint
    client: Client

    async def establish(self) -> None:
        """Send until an echo shows that the session is up."""
        deadline, mark = time.monotonic() + PATIENCE, os.urandom(8)
        while mark not in self.endpoint.received:
            if time.monotonic() > deadline:
                message = "no datagram came back through the tunnel"
                raise RuntimeError(message)
            self.endpoint.send(mark, self.client.port)
            await asyncio.sleep(0.1)

    async def send(self, messages: list[bytes]) -> None:
        """Send more slowly than any shape here drains its queue, and wait for the echoes."""
        for message in messages:
            self.endpoint.send(message, self.client.port)
            await asyncio.sleep(0.03)
        await asyncio.sleep(QUIET)


async def session(bed: Testbed, via: int) -> Sender:
    """Start a client and bring one session up."""
    sender = Sender(bed.endpoint(), await bed.client(via))
    await sender.establish()
    return sender


async def meddled(
    who: Contender, way: Way, change: Callable[[bytes], list[bytes]]
) -> int:
    """Return how many messages are delivered while every datagram one way is changed."""
    async with datagram_bed(who) as (bed, upstream):
        relay = bed.datagram_relay()
        sender = await session(bed, relay.port)
        await asyncio.sleep(QUIET)
        receiver = upstream if way is Way.UP else sender.endpoint
        before, honest = len(receiver.received), relay.meddle
        relay.meddle = lambda going, data: change(data) if going is way else [data]
        await sender.send([os.urandom(LONG) for _ in range(TRIES)])
        delivered = len(receiver.received) - before
        # The session must outlive the meddling.
        relay.meddle = honest
        await sender.establish()
        return delivered


def flip_any(data: bytes) -> list[bytes]:
    """Flip a bit anywhere."""
    return [flipped(data, random.randrange(len(data))) if data else data]


def duplicate(data: bytes) -> list[bytes]:
    """Send it twice."""
    return [data, data]


async def probed(who: Contender) -> dict[str, int]:
    """Return how many datagrams each kind of probe draws, at the prober or the upstream."""
    async with datagram_bed(who) as (bed, upstream):
        relay = bed.datagram_relay()
        sender = await session(bed, relay.port)
        await sender.send([bytes(LONG)] * 5)
        real = [packet.payload for packet in relay.flows[0].going(Way.UP)]
        # From here on, only probes reach the server.
        relay.meddle = lambda _way, _data: []
        await asyncio.sleep(QUIET)

        async def draw(datagrams: list[bytes]) -> int:
            prober, before = bed.endpoint(), len(upstream.received)
            for datagram in datagrams:
                prober.send(datagram, bed.server.port)
                await asyncio.sleep(0.002)
            await asyncio.sleep(QUIET)
            return len(prober.received) + len(upstream.received) - before

        drawn = {
            f"garbage, {len(GARBAGE)} lengths": await draw(
                [os.urandom(n) for n in GARBAGE]
            ),
            "altered replay": await draw(
                [bad for data in real for bad in flip_any(data)]
            ),
            "exact replay": await draw(real),
        }
        await bed.restart()
        drawn["exact replay after `kill -9`"] = await draw(real)
        await session(bed, bed.server.port)
        return drawn


async def messages(settings: Settings, who: Contender, length: int) -> Observed:
    """Echo messages of one length."""
    async with datagram_bed(who) as (bed, _):
        observer = bed.observer(settings)
        sender = await session(bed, observer.port)
        await asyncio.sleep(SETTLE)
        since = time.time()
        await sender.send([bytes(length)] * MESSAGES)
    return Observed(observer.flows, since)


async def idlers(settings: Settings, who: Contender) -> Observed:
    """Leave many clients idle, since each sends a tiny datagram only now and then."""
    async with datagram_bed(who) as (bed, _):
        observer = bed.observer(settings)
        for _ in range(CLIENTS // 10):
            senders = await together(session(bed, observer.port) for _ in range(10))
            # An idle `constant` session shows nothing new, at a hundred packets a second.
            if who is CONSTANT:
                for sender in senders:
                    sender.client.process.kill()
        await asyncio.sleep(0 if who is CONSTANT else settings.pick(20, 10))
    return Observed(observer.flows)


async def tamper(who: Contender, findings: Findings) -> None:
    """Flip and duplicate the datagrams of live sessions."""
    cases = [(way, change) for way in Way for change in (flip_any, duplicate)]
    counts = await together(meddled(who, way, change) for way, change in cases)
    for (way, change), count in zip(cases, counts, strict=True):
        what = "flipped" if change is flip_any else "duplicated"
        findings.cell(
            TABLE, f"Delivered of {TRIES} {what}, {way.value}", who.name, str(count)
        )
        name = f"{who.name} over UDP, {way.value}"
        if change is flip_any:
            findings.summarise(who, way, ACTIVE, yes_no(count == 0), udp=True)
            findings.expect(count == 0, f"{name}: a flipped datagram is dropped")
        elif isinstance(who, Schlep):
            findings.expect(
                0 < count <= TRIES, f"{name}: a duplicate is delivered once"
            )


async def probe(who: Contender, findings: Findings) -> None:
    """Send garbage and replays from another address."""
    drawn = await probed(who)
    for kind, count in drawn.items():
        findings.cell(TABLE, f"Drawn by {kind}", who.name, str(count))
    if isinstance(who, Schlep):
        findings.expect(
            not any(drawn.values()), f"{who.name} over UDP ignores every probe"
        )


async def observe(settings: Settings, who: Contender, findings: Findings) -> None:
    """Measure sizes and uniformity, with empty messages, longer ones, and none."""
    short, long, idle = await together(
        [
            messages(settings, who, 0),
            messages(settings, who, LONG),
            idlers(settings, who),
        ]
    )
    flows = short.flows + long.flows + idle.flows
    for way in Way:
        payloads = [packet.payload for flow in flows for packet in flow.going(way)]
        starts = [flow.stream(way)[:START_BYTES] for flow in idle.flows]
        data = b"".join(payloads)[: 1 << 22]
        uniform = looks_random(findings, f"{who.name} over UDP", way, data, starts)
        smallest, kind = (
            min(map(len, payloads)),
            obfuscation(short.sizes(way), long.sizes(way)),
        )
        for column, text in (
            (PASSIVE, yes_no(uniform)),
            (LENGTHS, kind),
            (SMALLEST, smallest),
        ):
            findings.summarise(who, way, column, str(text), udp=True)

        name = f"{who.name} over UDP, {way.value}"
        findings.expect(uniform, f"{name}: the bytes look random")
        if who is SHADOWSOCKS:
            holds = smallest == SHADOWSOCKS_SMALLEST and kind == "None"
            findings.expect(
                holds, f"{name}: no padding, and the smallest message is 55 bytes"
            )
        elif who is CONSTANT:
            findings.expect(
                kind == "Shaping", f"{name}: sizes do not depend on messages"
            )
        else:
            findings.expect(smallest == 0, f"{name}: even empty datagrams occur")


async def run(settings: Settings, findings: Findings) -> None:
    """Measure each contender's datagram mode."""
    jobs = [
        (job, who, Findings())
        for who in settings.among(DATAGRAMS)
        for job in (tamper, probe, functools.partial(observe, settings))
    ]
    await together(job(who, part) for job, who, part in jobs)
    for _, _, part in jobs:
        findings.add(part)
