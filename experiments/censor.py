"""What a censor who has schlep's source can make of the first packets of a flow."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from sklearn.ensemble import RandomForestClassifier  # type: ignore[import-untyped]

#: Seconds and bytes of each packet with data, negative from the server.
Trace = list[tuple[float, int]]
Rows = NDArray[np.float64]

FALSE_POSITIVES = 0.02
#: Packets from this size on count alike. Their exact size is the path's doing, not the sender's.
FULL_SEGMENT = 1260
SEGMENT = 1460
TREES = 200
FOLDS = 12
#: How many of the most promising pairs of thresholds are tried with every third one.
PAIRS = 3000

#: In seconds: how long the censor counts, and how long one who looks further also does.
WINDOWS, FURTHER_WINDOWS = (1, 3), (2, 6)
COUNTS = ("bytes up", "bytes down", "turns")

NAMES = [
    *(f"packet {n}" for n in range(1, 11)),
    *(f"turn {n}" for n in range(1, 7)),
    *(f"packets in turn {n}" for n in range(1, 7)),
    *(f"{what} in {n} s" for n in WINDOWS for what in COUNTS),
    "ms of silence",
]
FURTHER_NAMES = [
    *(f"turn {n}" for n in range(7, 13)),
    *(f"{what} in {n} s" for n in FURTHER_WINDOWS for what in COUNTS),
]


def turns(trace: Trace) -> list[Trace]:
    """Return the runs of packets that go one way."""
    return [list(run) for _, run in itertools.groupby(trace, lambda it: it[1] > 0)]


def segments(trace: Trace) -> Trace:
    """Split what a network card was yet to split, and count time from the first packet."""
    return [
        (at - trace[0][0], min(SEGMENT, abs(size) - sent) * (1 if size > 0 else -1))
        for at, size in trace
        for sent in range(0, abs(size), SEGMENT)
    ]


def fixed(values: Sequence[float], count: int) -> list[float]:
    """Return exactly `count` values, with zeros for those that are missing."""
    return [*values, *[0.0] * count][:count]


def counts(trace: Trace, windows: Sequence[int]) -> list[float]:
    """Return the values that `COUNTS` names, for each of so many first seconds."""
    found: list[float] = []
    for seconds in windows:
        early = [packet for packet in trace if packet[0] < seconds]
        found += [sum(max(0, way * size) for _, size in early) for way in (1, -1)]
        found.append(len(turns(early)))
    return found


def features(trace: Trace, *, further: bool = False) -> list[float]:
    """Return the values that `NAMES` names, and with `further` those of `FURTHER_NAMES` too."""
    trace = segments(trace)
    taken = turns(trace)
    sizes = fixed([sum(size for _, size in turn) for turn in taken], 12)
    found = fixed([max(-FULL_SEGMENT, min(FULL_SEGMENT, it)) for _, it in trace], 10)
    found += sizes[:6] + fixed([len(turn) for turn in taken], 6)
    found += counts(trace, WINDOWS)
    times = [*(at for at, _ in trace if at < WINDOWS[-1]), WINDOWS[-1]]
    found.append(round(1000 * max(b - a for a, b in itertools.pairwise(times))))
    return found + sizes[6:] + counts(trace, FURTHER_WINDOWS) if further else found


def rows(traces: Sequence[Trace], *, further: bool = False) -> Rows:
    """Return the features of each trace."""
    return np.array([features(it, further=further) for it in traces], dtype=float)


@dataclass(frozen=True)
class Threshold:
    """Holds for a feature of at least (`sign` 1) or at most (-1) this value."""

    feature: int
    value: float
    sign: int

    def holds(self, flows: Rows) -> NDArray[np.bool_]:
        """Test each flow."""
        return np.asarray(self.sign * flows[:, self.feature] >= self.sign * self.value)

    def __str__(self) -> str:
        name = (NAMES + FURTHER_NAMES)[self.feature]
        return f"{name} {'≥' if self.sign > 0 else '≤'} {self.value:.0f}"


def found_by(rule: Sequence[Threshold], flows: Rows) -> float:
    """Return the share of flows for which all of the thresholds hold."""
    return float(np.all([term.holds(flows) for term in rule], axis=0).mean())


def best_rule(tunnels: Rows, ordinary: Rows) -> list[Threshold]:
    """Return the three thresholds that find most tunnels, within the false positives allowed."""
    levels = np.linspace(0, 1, 21)
    terms = [
        Threshold(feature, value, sign)
        for feature, column in enumerate(tunnels.T)
        for value in np.unique(np.quantile(column, levels, method="nearest"))
        for sign in (1, -1)
    ]
    hits, errors = (
        np.array([term.holds(flows) for term in terms], dtype=np.float32)
        for flows in (tunnels, ordinary)
    )
    promise = hits @ hits.T / len(tunnels) - 1.5 * errors @ errors.T / len(ordinary)
    promise[np.tril_indices(len(terms), -1)] = -np.inf
    first, second = np.unravel_index(np.argsort(-promise, None)[:PAIRS], promise.shape)
    false = (errors[first] * errors[second]) @ errors.T
    allowed = false <= FALSE_POSITIVES * len(ordinary)
    true = np.where(allowed, (hits[first] * hits[second]) @ hits.T, -1)
    pair, third = np.unravel_index(true.argmax(), true.shape)
    return [terms[first[pair]], terms[second[pair]], terms[third]]


def unseen_false_positives(
    tunnels: Rows, ordinary: Rows, sources: Sequence[str]
) -> float:
    """Return how often the best rule hits an ordinary flow from a source it was not fitted to."""
    folds = np.unique(sources, return_inverse=True)[1] % FOLDS
    hits = 0.0
    for left_out in (folds == fold for fold in np.unique(folds)):
        rule = best_rule(tunnels, ordinary[~left_out])
        hits += found_by(rule, ordinary[left_out]) * left_out.sum()
    return hits / len(ordinary)


def _forest(positive: Rows, negative: Rows) -> RandomForestClassifier:
    labels = [1] * len(positive) + [0] * len(negative)
    forest = RandomForestClassifier(TREES, random_state=1)
    return forest.fit(np.vstack([positive, negative]), labels)


def found_by_forest(known: Rows, unknown: Rows, ordinary: Rows) -> float:
    """Return the share of `unknown` that outscores all but the allowed false positives.

    Each half of the ordinary flows is scored by the forest that learned from the other half.
    """
    tunnels, others = [], []
    for half in (0, 1):
        forest = _forest(known, ordinary[half::2])
        tunnels += list(forest.predict_proba(unknown)[:, 1])
        others += list(forest.predict_proba(ordinary[1 - half :: 2])[:, 1])
    return float(np.mean(tunnels > np.quantile(others, 1 - FALSE_POSITIVES)))


def told_apart(
    known: Sequence[Sequence[Trace]], unknown: Sequence[Sequence[Trace]]
) -> float:
    """Return the accuracy on two kinds of flow, also from every turn and from the totals."""

    def describe(traces: Sequence[Trace]) -> Rows:
        more = []
        for trace in traces:
            sizes = [sum(size for _, size in turn) for turn in turns(trace)]
            totals: list[float] = [sum(sizes[::2]), sum(sizes[1::2]), len(sizes)]
            more.append(fixed(sizes, 16) + fixed(sizes[::-1], 4) + totals)
        return np.hstack([rows(traces), more])

    forest = _forest(describe(known[1]), describe(known[0]))
    right = [forest.predict(describe(unknown[kind])) == kind for kind in (0, 1)]
    return float(np.concatenate(right).mean())


#: nDPI's models of TLS 1.2, TLS 1.3 and a post-quantum hello: the least first flight, the distance
#: that is flagged, the mean of four flights, and their inverse covariance in millionths.
TLS_MODELS = (
    (
        0,
        3.5,
        (212.9, 4514.7, 107.8, 307.6),
        (292.4, 0.4437, -57.0, -2.181, 0.599, -0.3598, 0.5716, 768.9, 22.23, 57.28),
    ),
    (
        517,
        3.0,
        (640.7, 4649.3, 448.4, 1094.2),
        (30.8, 0.1162, 0.1054, 0.0389, 0.6932, 0.0277, -0.0036, 1.026, -0.0109, 0.0863),
    ),
    (
        0,
        3.0,
        (1850.4, 4903.1, 785.3, 1051.2),
        (
            6.724,
            -0.0232,
            0.0667,
            0.0125,
            0.5647,
            0.0459,
            0.0064,
            0.6041,
            -0.0009,
            0.1012,
        ),
    ),
)
TLS_PACKETS = 26


def looks_like_tls(trace: Trace) -> bool:
    """Apply Xue et al.'s test, as nDPI does: to any four whole flights from one of the client's."""
    flights = turns(segments(trace)[:TLS_PACKETS])
    sizes = np.array([abs(sum(size for _, size in flight)) for flight in flights])
    for start in range(0, len(flights) - 4 if trace[0][1] > 0 else 0, 2):
        for least, reach, mean, triangle in TLS_MODELS:
            upper = np.zeros((4, 4))
            upper[np.triu_indices(4)] = triangle
            off = sizes[start : start + 4] - mean
            distance = off @ (upper + np.triu(upper, 1).T) @ off / 1e6
            if (
                len(flights[start]) <= 3
                and sizes[start] >= least
                and distance < reach**2
            ):
                return True
    return False
