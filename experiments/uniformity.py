"""Whether the bytes on the wire look random, over whole streams and at each opening bit."""

import asyncio

from .contenders import STREAMS, Client, Contender, Schlep
from .findings import PASSIVE, Findings, yes_no
from .packets import Flow, Way
from .stats import bit_balance, byte_uniformity
from .testbed import Settings, ask, request, stream_bed, together

TABLE = "Uniformity, p-values"
#: Gives up uniformity on purpose, which shows that the test can fail.
PRINTABLE = Schlep("schlep, `prefix=printable`", "prefix=printable")
OPENING_BYTES = 128
AT_ONCE = 25
#: A run makes some thirty tests, so it fails by chance about once in three hundred.
SIGNIFICANCE = 1e-4


def looks_random(
    findings: Findings, row: str, way: Way, data: bytes, starts: list[bytes]
) -> bool:
    """Test all the bytes and the bits at the start of each flow, and note both p-values."""
    tests = {"all bytes": byte_uniformity(data), "first bits": bit_balance(starts)}
    for name, p_value in tests.items():
        findings.cell(TABLE, row, f"{way.value.capitalize()}, {name}", f"{p_value:.2g}")
    return min(tests.values()) > SIGNIFICANCE


async def visit(client: Client) -> None:
    """Exchange zeros on one short connection."""
    connection = await client.connect()
    try:
        await ask(connection, request(2000, 2000), 2000)
    finally:
        connection[1].close()


async def collect(settings: Settings, who: Contender) -> list[Flow]:
    """Return many connections to one server, so that a value fixed for each server shows too."""
    async with stream_bed(who) as bed:
        observer = bed.observer(settings)
        client = await bed.client(observer.port)
        for _ in range(settings.pick(2000, 300) // AT_ONCE):
            await together(visit(client) for _ in range(AT_ONCE))
            await asyncio.sleep(0.1)
    return observer.flows


async def run(settings: Settings, findings: Findings) -> None:
    """Test each direction of each contender."""
    contenders = settings.among((*STREAMS, PRINTABLE))
    results = await together(collect(settings, who) for who in contenders)
    for who, flows in zip(contenders, results, strict=True):
        for way in Way:
            streams = [flow.stream(way) for flow in flows]
            starts = [stream[:OPENING_BYTES] for stream in streams]
            data = b"".join(stream[:4096] for stream in streams)
            passed = looks_random(findings, who.name, way, data, starts)
            findings.summarise(who, way, PASSIVE, yes_no(passed), udp=False)
            if who is not PRINTABLE:
                findings.expect(
                    passed, f"{who.name}, {way.value}: the bytes look random"
                )
            elif way is Way.UP:
                findings.expect(not passed, "the test detects `prefix=printable`")
