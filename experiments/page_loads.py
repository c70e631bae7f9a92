"""The page loads that SCHLEP_DATA names, and their wires under a shape."""

import math
import os
import random
import re
import subprocess
import tarfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from .process import schlep

NAME = re.compile(r"\d+-\d+\.log")
BARE_CELL, CELL = 514, 536
DAY = 86_400

# A row for each write: seconds, and bytes, which are negative from the bridge.
Wire = NDArray[np.float64]


def data() -> Path | None:
    """Return what SCHLEP_DATA names."""
    named = os.environ.get("SCHLEP_DATA")
    return Path(named).resolve() if named else None


def find(root: Path, scratch: Path) -> list[Path]:
    """Return the files PAGE-LOAD.log in or under `root`, from their archive if need be."""
    folders = [root / "page-loads/page-loads", root / "page-loads", root]
    for folder in folders:
        if loads := [path for path in folder.glob("*") if NAME.fullmatch(path.name)]:
            return sorted(loads)
    archives = [*(folder / "page-loads.tar.xz" for folder in folders), root]
    for archive in filter(Path.is_file, archives):
        try:
            return _unpack(archive, scratch)
        except tarfile.TarError as error:
            message = f"{archive} is no archive of page loads: {error}"
            raise RuntimeError(message) from error
    return []


def _unpack(archive: Path, folder: Path) -> list[Path]:
    loads = []
    with tarfile.open(archive) as members:
        for member in members:
            path = folder / Path(member.name).name
            if NAME.fullmatch(path.name) and (file := members.extractfile(member)):
                path.write_bytes(file.read())
                loads.append(path)
    return sorted(loads)


def page(load: Path) -> int:
    """Return the number of the page."""
    return int(load.name.split("-")[0])


def read(path: Path) -> Wire:
    """Parse a trace in the plain form that `--wire-out` writes."""
    text = path.read_text().replace(",s,", " ").replace(",r,", " -")
    wire = np.fromstring(text, sep=" ").reshape(-1, 2)
    wire[:, 0] /= 1e9
    return wire


def payload(traces: Sequence[Path]) -> float:
    """Return the bytes that the applications hand over."""
    sizes = (np.abs(read(trace)[:, 1]) for trace in traces)
    return float(sum(np.where(s == BARE_CELL, CELL, s).sum() for s in sizes))


@dataclass(frozen=True)
class Replay:
    """Some traces, each played through a connection of its own."""

    wires: list[Wire]
    slowdown: float

    def volume(self) -> float:
        """Return the bytes of all wires."""
        return float(sum(np.abs(wire[:, 1]).sum() for wire in self.wires))


def replay(
    options: str, traces: Sequence[Path], scratch: Path, seed: int = 1
) -> Replay:
    """Run `schlep shape preview` in `scratch`."""
    command = [str(Path(schlep()).resolve()), "shape", "preview", *options.split()]
    command += [
        "--seed",
        str(seed),
        "--wire-out",
        "wires",
        "--trace",
        *map(str, traces),
    ]
    printed = subprocess.check_output(command, cwd=scratch, text=True)
    slowdown = re.search(r"Time to the end +([\d.]+)x", printed)
    wires = [read(scratch / "wires" / trace.name) for trace in traces]
    return Replay(wires, float(slowdown[1]) if slowdown else math.nan)


def without_openings(options: str, wires: Sequence[Wire], scratch: Path) -> list[Wire]:
    """Keep what follows the start of each load, and count time from there.

    Each wire of a `replay` has a bridge of its own, whose opening would be noise to a classifier.
    A real observer is spared that. The same bridges, given one byte, show where the loads begin.
    """
    traces = [scratch / f"byte{index}" for index in range(len(wires))]
    for trace in traces:
        trace.write_text("0,s,1\n")
    starts = (wire[-1, 0] for wire in replay(options, traces, scratch).wires)
    return [
        wire[wire[:, 0] > start] - (start, 0)
        for wire, start in zip(wires, starts, strict=True)
    ]


def idle_day(options: str, scratch: Path) -> float:
    """Return the bytes of a day in which tor sends only padding cells, each way every 1.5 to 9.5 s."""
    opening, end = 60, 1860
    rng, trace = random.Random(1), scratch / "idle.log"
    with trace.open("w") as file:
        for way in "sr":
            time = 0.0
            while time < end:
                file.write(f"{int(time * 1e9)},{way},{BARE_CELL}\n")
                time += rng.uniform(1.5, 9.5)
    wire = replay(options, [trace], scratch).wires[0]
    sizes = wire[wire[:, 0] >= opening, 1]
    return float(np.abs(sizes).sum() * DAY / (wire[-1, 0] - opening))
