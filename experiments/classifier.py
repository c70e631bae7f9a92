"""Boosted decision stumps on the sizes and times of a flow."""

import itertools
import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass

from .packets import Packet, Way

ROUNDS = 30

Features = dict[str, float]
Example = tuple[Features, bool]


def _spread(name: str, values: Sequence[float]) -> Features:
    ordered = sorted(values) or [0.0]
    spread = {
        "mean": statistics.fmean(ordered),
        "deviation": statistics.pstdev(ordered),
    }
    for percent in (0, 10, 25, 50, 75, 90, 100):
        spread[f"percentile {percent}"] = ordered[(len(ordered) - 1) * percent // 100]
    return {f"{name}, {key}": value for key, value in spread.items()}


def features(packets: Sequence[Packet]) -> Features:
    """Describe packets without looking at their bytes, or at when the flow began."""
    turns = sum(a.way is not b.way for a, b in itertools.pairwise(packets))
    found = {"changes of direction": float(turns)}
    for way in Way:
        mine = [packet for packet in packets if packet.way is way]
        sizes = [float(len(packet.payload)) for packet in mine]
        gaps = [b.time - a.time for a, b in itertools.pairwise(mine)]
        found |= {f"{way.value} packets": len(sizes), f"{way.value} bytes": sum(sizes)}
        found |= _spread(f"{way.value} size", sizes) | _spread(f"{way.value} gap", gaps)
    return found


@dataclass(frozen=True)
class Stump:
    """Guesses `above` when a feature exceeds the threshold, and the other label when not."""

    feature: str
    threshold: float
    above: bool

    def guess(self, found: Features) -> bool:
        """Return a label."""
        return (found[self.feature] > self.threshold) == self.above


def _best_stump(
    examples: Sequence[Example], weights: Sequence[float]
) -> tuple[float, Stump]:
    names = list(examples[0][0])
    all_true = sum(
        weight
        for weight, (_, label) in zip(weights, examples, strict=True)
        if not label
    )
    best = min(all_true, 1 - all_true), Stump(names[0], -math.inf, all_true < 0.5)
    for name in names:
        pairs = zip(examples, weights, strict=True)
        column = sorted(
            (found[name], label, weight) for (found, label), weight in pairs
        )
        error = all_true
        for (value, label, weight), (following, _, _) in itertools.pairwise(column):
            error += weight if label else -weight
            if following > value and min(error, 1 - error) < best[0]:
                best = (
                    min(error, 1 - error),
                    Stump(name, (value + following) / 2, error < 0.5),
                )
    return best


def train(examples: Sequence[Example]) -> list[tuple[float, Stump]]:
    """Return weighted stumps by AdaBoost, the best single one first."""
    weights = [1 / len(examples)] * len(examples)
    model = []
    for _ in range(ROUNDS):
        error, stump = _best_stump(examples, weights)
        error = max(error, 1e-9)
        vote = math.log((1 - error) / error) / 2
        model.append((vote, stump))
        weights = [
            weight * math.exp(-vote if stump.guess(found) == label else vote)
            for weight, (found, label) in zip(weights, examples, strict=True)
        ]
        total = sum(weights)
        weights = [weight / total for weight in weights]
    return model


@dataclass(frozen=True)
class Score:
    """The result on examples that training never saw."""

    correct: int
    tested: int
    best_feature: str


def held_out(examples: Sequence[Example]) -> Score:
    """Train on half of each label's examples, and test on the other half."""
    by_label = [
        [example for example in examples if example[1] is b] for b in (False, True)
    ]
    model = train([example for group in by_label for example in group[::2]])
    tests = [example for group in by_label for example in group[1::2]]
    correct = sum(
        (sum(vote if stump.guess(found) else -vote for vote, stump in model) > 0)
        == label
        for found, label in tests
    )
    return Score(correct, len(tests), model[0][1].feature)
