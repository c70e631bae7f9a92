"""A random forest that names the page behind a wire."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from sklearn.ensemble import RandomForestClassifier  # type: ignore[import-untyped]

from .page_loads import Wire

TREES = 150
# One load in this many is kept from training, and scored.
HELD_OUT = 4
CURVE_POINTS = 50
SLOTS = np.arange(0, 15.1, 0.25)
FIRST_WRITES = 20
# Bytes. More than one Tor cell needs.
LARGE = 1000
QUANTILES = (0, 0.25, 0.5, 0.75, 1)

Vector = NDArray[np.float64]


def _totals(wire: Wire) -> Vector:
    sizes = wire[:, 1]
    up, down = sizes[sizes > 0], -sizes[sizes < 0]
    share = up.sum() / max(up.sum() + down.sum(), 1)
    end = wire[:, 0].max(initial=0)
    return np.array([up.sum(), down.sum(), len(up), len(down), share, end])


def _curve(wire: Wire) -> Vector:
    """Sample the running sum of signed sizes, as CUMUL does."""
    sent = np.abs(wire[:, 1]).cumsum()
    points = np.linspace(0, sent[-1], CURVE_POINTS)
    return np.asarray(np.interp(points, sent, wire[:, 1].cumsum()))


def _start(wire: Wire) -> Vector:
    """Give the times of each side's first writes and of its first large one, as k-FP does."""
    parts = []
    for mine in (wire[wire[:, 1] > 0], wire[wire[:, 1] < 0]):
        times = mine[:FIRST_WRITES, 0]
        parts.append(np.pad(times, (0, FIRST_WRITES - len(times))))
        parts.append(np.append(mine[np.abs(mine[:, 1]) > LARGE, 0], 0)[:1])
    return np.concatenate(parts)


def _timing(wire: Wire) -> Vector:
    """Give k-FP's spreads of times, gaps and sizes, and Robust Fingerprinting's time slots."""
    parts = []
    for mine in (wire[:, 1] > 0, wire[:, 1] < 0):
        times, sizes = wire[mine, 0], np.abs(wire[mine, 1])
        for values in (times, np.diff(times), sizes):
            parts.append(np.quantile(values if len(values) else [0.0], QUANTILES))
        parts.append(np.histogram(times, SLOTS)[0].astype(float))
        parts.append(np.histogram(times, SLOTS, weights=sizes)[0])
    return np.concatenate(parts)


def attack(wires: Sequence[Wire], pages: Sequence[int]) -> dict[int, bool]:
    """Return, by index, whether each held-out load was named.

    Features that say nothing weaken a forest, so the attacker tries four sets and keeps the best.
    """
    labels = np.array(pages)
    tested = np.arange(len(wires)) % HELD_OUT == 0
    features = np.empty((len(wires), 0))
    results = []
    for describe in (_totals, _start, _curve, _timing):
        features = np.hstack([features, [describe(wire) for wire in wires]])
        forest = RandomForestClassifier(TREES, min_samples_leaf=2, random_state=1)
        forest.fit(features[~tested], labels[~tested])
        results.append(forest.predict(features[tested]) == labels[tested])
    best = max(results, key=np.count_nonzero)
    return dict(zip(np.flatnonzero(tested).tolist(), best.tolist(), strict=True))
