"""What was measured, as Markdown tables, and which claims it bears out."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from .contenders import DATAGRAMS, STREAMS, Contender
from .packets import Way

CLOSE, PASSIVE, ACTIVE = "Close behaviour", "Looks random", "Ignores tampering"
LENGTHS, SMALLEST = "Length obfuscation", "Smallest"


def tally(outcomes: Iterable[str]) -> str:
    """Return the one outcome that all trials had, or else each with its count."""
    counts = Counter(outcomes)
    if len(counts) == 1:
        return next(iter(counts))
    return "; ".join(f"{outcome} ({count})" for outcome, count in counts.most_common())


def yes_no(holds: bool) -> str:
    """Return the word for a table."""
    return "yes" if holds else "no"


def markdown(
    title: str, rows: dict[str, dict[str, str]], order: Sequence[str] = ()
) -> str:
    """Lay out one table, with the columns of `order` first."""
    used = list(dict.fromkeys(column for cells in rows.values() for column in cells))
    columns = list(
        dict.fromkeys([*(column for column in order if column in used), *used])
    )
    lines = [[title, *columns], ["---"] * (len(columns) + 1)]
    lines += [
        [name, *(cells.get(c, "") for c in columns)] for name, cells in rows.items()
    ]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


@dataclass
class Findings:
    """Filled in by the experiments."""

    tables: dict[str, dict[str, dict[str, str]]] = field(default_factory=dict)
    claims: list[tuple[bool, str]] = field(default_factory=list)
    _summary: dict[tuple[Contender, Way, bool], dict[str, str]] = field(
        default_factory=dict
    )

    def cell(self, table: str, row: str, column: str, text: str) -> None:
        """Set one cell of an experiment's own table."""
        self.tables.setdefault(table, {}).setdefault(row, {})[column] = text

    def summarise(
        self, who: Contender, way: Way, column: str, text: str, *, udp: bool
    ) -> None:
        """Set one cell of the paper's table."""
        self._summary.setdefault((who, way, udp), {})[column] = text

    def expect(self, holds: bool, claim: str) -> None:
        """Record a claim. One that does not hold fails the run."""
        self.claims.append((holds, claim))

    def add(self, other: "Findings") -> None:
        """Append what a concurrent job found, so that the order does not depend on luck."""
        for table, rows in other.tables.items():
            for row, cells in rows.items():
                self.tables.setdefault(table, {}).setdefault(row, {}).update(cells)
        for key, cells in other._summary.items():
            self._summary.setdefault(key, {}).update(cells)
        self.claims += other.claims

    def _paper_rows(self, *, udp: bool) -> dict[str, dict[str, str]]:
        rows: dict[str, dict[str, str]] = {}
        for who in DATAGRAMS if udp else STREAMS:
            ways = {way: self._summary.get((who, way, udp), {}) for way in Way}
            if ways[Way.UP] != ways[Way.DOWN]:
                rows |= {
                    f"{who.name} ({way.value})": cells for way, cells in ways.items()
                }
            elif ways[Way.UP]:
                rows[who.name] = ways[Way.UP]
        return rows

    def render(self) -> str:
        """Return the paper's table, then each experiment's, then the claims."""
        order = [CLOSE, PASSIVE, ACTIVE, LENGTHS, SMALLEST]
        paper = {
            "Stream protocol": self._paper_rows(udp=False),
            "Datagram protocol": self._paper_rows(udp=True),
        }
        parts = [markdown(title, rows, order) for title, rows in paper.items() if rows]
        parts += [markdown(title, rows) for title, rows in self.tables.items()]
        verdicts = (
            f"- {'holds' if holds else 'FAILS'}: {claim}"
            for holds, claim in self.claims
        )
        return "\n\n".join([*parts, "\n".join(verdicts)])
