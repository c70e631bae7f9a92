"""Runs the experiments, prints their tables, and fails if a claim does not hold."""

import argparse
import asyncio
import resource
import subprocess
import sys
import time

from . import (
    blending,
    datagrams,
    fingerprinting,
    flips,
    knocking,
    namespace,
    probes,
    sizes,
    timing,
    uniformity,
    workloads,
)
from .findings import Findings
from .testbed import Settings, together

EXPERIMENTS = {
    "flips": flips.run,
    "probes": probes.run,
    "sizes": sizes.run,
    "uniformity": uniformity.run,
    "datagrams": datagrams.run,
    "classifier": workloads.run,
    "timing": timing.run,
    "blending": blending.run,
    "knocking": knocking.run,
    "fingerprinting": fingerprinting.run,
}
FAULTS = (
    RuntimeError,
    OSError,
    EOFError,
    asyncio.exceptions.TimeoutError,
    subprocess.CalledProcessError,
)


async def run_all(names: list[str], settings: Settings) -> Findings:
    """Run them in turn, apart from the probes, which mostly wait."""
    parts = {name: Findings() for name in names}

    async def in_turn(some: list[str]) -> None:
        for name in some:
            started = time.monotonic()
            try:
                await EXPERIMENTS[name](settings, parts[name])
            except FAULTS as error:
                parts[name].expect(False, f"`{name}` runs to its end: {error!r}")
            print(f"{name}: {time.monotonic() - started:.0f} s", file=sys.stderr)

    waiting = [name for name in names if name == "probes"]
    others = [name for name in names if name not in waiting]
    await together([in_turn(waiting), in_turn(others)])
    findings = Findings()
    for part in parts.values():
        findings.add(part)
    return findings


def main() -> int:
    """Return the exit status."""
    parser = argparse.ArgumentParser(prog="python3 -m experiments", description=__doc__)
    parser.add_argument("only", nargs="*", help=f"any of: {', '.join(EXPERIMENTS)}")
    parser.add_argument(
        "--quick", action="store_true", help="fewer trials and shorter waits"
    )
    parser.add_argument("--peers-only", action="store_true", help="leave schlep out")
    parser.add_argument(
        "--no-capture", action="store_true", help="take sizes from a relay"
    )
    args = parser.parse_args()
    if unknown := set(args.only) - set(EXPERIMENTS):
        parser.error(
            f"no experiment {min(unknown)!r}; choose from {', '.join(EXPERIMENTS)}"
        )
    if sys.platform != "linux":
        parser.error("the experiments need Linux")

    capture = not args.no_capture and namespace.enter()
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    names = [name for name in EXPERIMENTS if name in args.only or not args.only]
    findings = asyncio.run(
        run_all(names, Settings(capture, args.quick, args.peers_only))
    )

    source = (
        "a packet capture"
        if capture
        else "a relay's reads, which may merge close writes"
    )
    print(f"Sizes and times come from {source}.\n\n{findings.render()}")
    failed = sum(not holds for holds, _ in findings.claims)
    print(f"\n{len(findings.claims) - failed} claims hold, {failed} fail.")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
