"""The statistics behind the verdicts."""

import math
from collections import Counter
from collections.abc import Sequence
from statistics import NormalDist

NORMAL = NormalDist()


def wilson(successes: int, trials: int, confidence: float) -> tuple[float, float]:
    """Return Wilson's score interval for a proportion."""
    z = NORMAL.inv_cdf((1 + confidence) / 2)
    share = successes / trials
    centre = share + z * z / (2 * trials)
    spread = z * math.sqrt(share * (1 - share) / trials + z * z / (4 * trials * trials))
    scale = 1 + z * z / trials
    return max(0.0, (centre - spread) / scale), min(1.0, (centre + spread) / scale)


def chi_square_tail(statistic: float, degrees: int) -> float:
    """Return P(X >= statistic) by Wilson and Hilferty's approximation, good for many degrees."""
    variance = 2 / (9 * degrees)
    return NORMAL.cdf(
        (1 - variance - math.pow(statistic / degrees, 1 / 3)) / math.sqrt(variance)
    )


def byte_uniformity(data: bytes) -> float:
    """Return the two-sided p-value of the byte counts: too even is as telling as too uneven."""
    if len(data) < 256 * 10:
        message = f"{len(data)} bytes are too few for a chi-square test"
        raise ValueError(message)
    counts, expected = Counter(data), len(data) / 256
    statistic = sum((counts[value] - expected) ** 2 for value in range(256)) / expected
    tail = chi_square_tail(statistic, 255)
    return 2 * min(tail, 1 - tail)


def bit_balance(samples: Sequence[bytes]) -> float:
    """Return the p-value of the most biased bit position, corrected for the number of positions.

    The samples have equal lengths. A fault in one byte of a handshake shows here, while it
    vanishes in the counts over a whole stream.
    """
    columns = [Counter(column) for column in zip(*samples, strict=True)]
    ones = [
        sum(count for value, count in column.items() if value >> bit & 1)
        for column in columns
        for bit in range(8)
    ]
    worst = max(abs(2 * count - len(samples)) for count in ones)
    p_one = 2 * NORMAL.cdf(-max(0, worst - 1) / math.sqrt(len(samples)))
    return 1 - math.pow(1 - p_one, len(ones))
