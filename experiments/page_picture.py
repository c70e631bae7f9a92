"""The attack's accuracy against a day's data, as SVG."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape

LEFT, RIGHT, TOP, BOTTOM = 60, 740, 50, 350
LEAST, MOST = 1e8, 1e11
LINE = 15


@dataclass(frozen=True)
class Point:
    """One shape."""

    name: str
    accuracy: float
    day: float
    slowdown: float


def _x(day: float) -> float:
    return LEFT + (RIGHT - LEFT) * math.log(day / LEAST) / math.log(MOST / LEAST)


def _y(accuracy: float) -> float:
    return BOTTOM - (BOTTOM - TOP) * accuracy


def _text(x: float, y: float, anchor: str, text: str, fill: str = "#222") -> str:
    place = f'x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}"'
    return f'<text {place} fill="{fill}">{escape(text)}</text>'


def _rule(path: str) -> str:
    return f'<path d="{path}" stroke="#ddd"/>'


def _points(points: Sequence[Point]) -> list[str]:
    parts = []
    taken = [(_x(dot.day) - 5, _x(dot.day) + 5, _y(dot.accuracy) + 4) for dot in points]
    for point in sorted(points, key=lambda point: -point.day):
        x, y = _x(point.day), _y(point.accuracy)
        label = f"{point.name} ({point.slowdown:.1f}x)"
        width = 7 * len(label)
        fits = x + width < RIGHT
        left, line = (x + 8, y - 7) if fits else (x - 8 - width, y - 7 - 2 * LINE)
        while any(
            left < end and start < left + width and abs(line - other) < LINE
            for start, end, other in taken
        ):
            line -= LINE
        taken.append((left, left + width, line))
        colour = "#c2410c" if point.name == "pages" else "#1d4e89"
        if line < y - LINE:
            path = f"M{x:.0f} {y:.0f}V{line - 4:.0f}h{5 if fits else -5}"
            parts.append(f'<path d="{path}" stroke="{colour}" fill="none"/>')
        parts.append(f'<circle cx="{x:.0f}" cy="{y:.0f}" r="5" fill="{colour}"/>')
        edge, anchor = (left, "start") if fits else (left + width, "end")
        parts.append(_text(edge, line, anchor, label, colour))
    return parts


def draw(points: Sequence[Point], loads_a_day: int) -> str:
    """Return the picture."""
    parts = [
        '<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 780 405">',
        '<g font-family="sans-serif" font-size="13">',
        '<rect width="780" height="405" fill="#fff"/>',
        _text(
            15,
            22,
            "start",
            "Loads whose page the attack named, among 100 pages. In brackets: how long a load takes, against no shape",
        ),
        _text(
            400, 393, "middle", f"Data in a day of {loads_a_day} page loads over Tor"
        ),
    ]
    for percent in range(0, 101, 25):
        y = _y(percent / 100)
        parts += [
            _rule(f"M{LEFT} {y}H{RIGHT}"),
            _text(LEFT - 8, y + 4, "end", f"{percent}%"),
        ]
    for day, name in (
        (1e8, "100 MB"),
        (1e9, "1 GB"),
        (1e10, "10 GB"),
        (1e11, "100 GB"),
    ):
        x = _x(day)
        parts += [
            _rule(f"M{x:.0f} {TOP}V{BOTTOM}"),
            _text(x, BOTTOM + 20, "middle", name),
        ]
    return "\n".join([*parts, *_points(points), "</g></svg>\n"])
