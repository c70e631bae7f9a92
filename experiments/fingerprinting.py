"""Website fingerprinting: which page was loaded, and what each shape pays to hide it."""

import asyncio
import math
import subprocess
import tempfile
from collections import Counter
from pathlib import Path
from statistics import fmean

from . import page_loads
from .findings import Findings
from .page_attack import attack
from .page_loads import Replay, Wire
from .page_picture import Point, draw
from .process import ROOT, schlep
from .stats import wilson
from .testbed import Settings

TABLE, HALVES = "Which page?", "`pages`, by half"
PICTURE = ROOT / "target/fingerprinting.svg"
LOADS_A_DAY = 200

SHAPES = {
    "off": "shape=off",
    "pages": "shape=pages",
    "random": "shape=random",
    "adaptive": "shape=adaptive",
    "adaptive epoch=1s": "shape=adaptive epoch=1s",
    "constant": "shape=constant",
    "constant down-size=12000": "shape=constant down-size=12000",
    "mimic": "shape=mimic profile=firefox.profile",
}
# `pages` was tuned on the first.
HALF_NAMES = ("Even pages (tuned on)", "Odd pages")

# The pass marks.
LEAST_UNSHAPED, MOST_NAMED, MOST_WIRE, MOST_TIME, MOST_IDLE = 0.9, 0.1, 2.2, 1.4, 1e8


def _accuracy(named: list[bool]) -> str:
    low, high = wilson(sum(named), len(named), 0.95)
    return f"{fmean(named):.1%} ({low:.1%} to {high:.1%})"


def _without_ends(wires: list[Wire]) -> list[Wire]:
    """Cut all to one length, as if each connection had stayed open after its load."""
    end = min(wire[-1, 0] for wire in wires)
    return [wire[wire[:, 0] < end] for wire in wires]


def _variety(wires: list[Wire]) -> dict[str, str]:
    """Count the wires that differ, which no classifier can get past."""
    counts = Counter((wire * (1e6, 1)).round().tobytes() for wire in wires).values()
    bits = sum(count * math.log2(len(wires) / count) for count in counts) / len(wires)
    alone = sum(count == 1 for count in counts) / len(wires)
    return {"Entropy of the wires": f"{bits:.1f} bits", "Unique wires": f"{alone:.1%}"}


class Study:
    """The loads, and what has been found on them."""

    def __init__(
        self, root: Path, loads: list[Path], scratch: Path, findings: Findings
    ) -> None:
        self.loads, self.scratch, self.findings = loads, scratch, findings
        self.pages = [page_loads.page(load) for load in loads]
        self.payload = page_loads.payload(loads)
        self.real = sorted(root.glob("tor-traces/*.log"))

    def measure(self, name: str) -> Point:
        """Fill in one shape's row."""
        options = SHAPES[name]
        replay = page_loads.replay(options, self.loads, self.scratch)
        wires = page_loads.without_openings(options, replay.wires, self.scratch)
        named = attack(wires, self.pages)
        idle = page_loads.idle_day(options, self.scratch)
        cells = {}
        if name.startswith(("constant", "mimic")):
            cells["Named if it closes with the load"] = _accuracy([*named.values()])
            named = attack(_without_ends(wires), self.pages)
        accuracy = fmean(named.values())
        cells = {
            "Named": _accuracy([*named.values()]),
            "Wire over payload": f"{replay.volume() / self.payload:.2f}x",
            "Time": f"{replay.slowdown:.2f}x",
            "Idle Tor, a day": f"{idle / 1e6:,.0f} MB",
            **self._real_cost(options),
            **cells,
        }
        for column, text in cells.items():
            self.findings.cell(TABLE, name, column, text)
        if name == "off":
            claim = f"the attack names at least {LEAST_UNSHAPED:.0%} of unshaped loads"
            self.findings.expect(accuracy >= LEAST_UNSHAPED, claim)
        if name == "pages":
            claim = f"an idle Tor client costs at most {MOST_IDLE / 1e6:.0f} MB a day with `pages`"
            self.findings.expect(idle <= MOST_IDLE, claim)
            self._judge("All pages", replay, self.payload, [*named.values()])
            for column, text in _variety(wires).items():
                self.findings.cell(HALVES, "All pages", column, text)
            self._judge_halves(named)
        day = idle + LOADS_A_DAY * replay.volume() / len(self.loads)
        return Point(name, accuracy, day, replay.slowdown)

    def _real_cost(self, options: str) -> dict[str, str]:
        if not self.real:
            return {"Real loads, wire": "no tor-traces/"}
        replay = page_loads.replay(options, self.real, self.scratch)
        return {
            "Real loads, wire": f"{replay.volume() / page_loads.payload(self.real):.2f}x",
            "Real loads, time": f"{replay.slowdown:.2f}x",
        }

    def _judge_halves(self, named: dict[int, bool]) -> None:
        for parity, half in enumerate(HALF_NAMES):
            loads = [load for load in self.loads if page_loads.page(load) % 2 == parity]
            replay = page_loads.replay(SHAPES["pages"], loads, self.scratch)
            mine = [
                hit for index, hit in named.items() if self.pages[index] % 2 == parity
            ]
            self._judge(half, replay, page_loads.payload(loads), mine)

    def _judge(
        self, row: str, replay: Replay, payload: float, named: list[bool]
    ) -> None:
        overhead = replay.volume() / payload
        self.findings.cell(HALVES, row, "Named", _accuracy(named))
        self.findings.cell(HALVES, row, "Wire over payload", f"{overhead:.2f}x")
        self.findings.cell(HALVES, row, "Time", f"{replay.slowdown:.2f}x")
        self.findings.expect(
            fmean(named) <= MOST_NAMED
            and overhead <= MOST_WIRE
            and replay.slowdown <= MOST_TIME,
            f"{row}: `pages` lets at most {MOST_NAMED:.0%} be named, "
            f"for {MOST_WIRE}x the bytes and {MOST_TIME}x the time",
        )


def _learn_firefox(root: Path, scratch: Path) -> bool:
    for capture in root.glob("captures/firefox.pcap*"):
        command = [
            schlep(),
            "shape",
            "learn",
            str(capture),
            "-o",
            str(scratch / "firefox.profile"),
        ]
        subprocess.run(command, check=True, capture_output=True)
        return True
    return False


def _study(settings: Settings, findings: Findings, scratch: Path) -> None:
    root = page_loads.data()
    loads = page_loads.find(root, scratch) if root else []
    if not root or not loads:
        remedy = "SCHLEP_DATA must name a folder with page-loads/, or page-loads.tar.xz"
        findings.cell(TABLE, "Not measured", "Why", remedy)
        return
    study = Study(root, loads, scratch, findings)
    names = ["off", "pages"] if settings.quick else list(SHAPES)
    if "mimic" in names and not _learn_firefox(root, scratch):
        names.remove("mimic")
    points = [study.measure(name) for name in names]
    PICTURE.parent.mkdir(exist_ok=True)
    PICTURE.write_text(draw(points, LOADS_A_DAY))


async def run(settings: Settings, findings: Findings) -> None:
    """Replay the loads under each shape, and attack the wires."""
    if not settings.peers_only:
        with tempfile.TemporaryDirectory() as scratch:
            await asyncio.to_thread(_study, settings, findings, Path(scratch))
