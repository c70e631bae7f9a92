"""The censor must find a planted tell, and nothing where there is none."""

import random
import unittest

from . import censor
from .censor import Trace


def flows(seed: int, third: tuple[int, int] = (40, 5000)) -> list[Trace]:
    """Return flows of eight turns, of which the third has a size in this range."""
    rng = random.Random(seed)
    ranges = [(40, 5000)] * 2 + [third] + [(40, 5000)] * 5
    return [
        [
            (turn * 0.1 + rng.uniform(0, 0.05), rng.randint(*sizes) * (-1) ** turn)
            for turn, sizes in enumerate(ranges)
        ]
        for _ in range(200)
    ]


def flights(*sizes: int) -> Trace:
    """Return one flow with these turns, the client's first."""
    return [(turn * 0.1, size * (-1) ** turn) for turn, size in enumerate(sizes)]


class Censor(unittest.TestCase):
    def test_features_split_offloaded_segments_and_count_from_the_first(self) -> None:
        trace = [(5.0, 300), (5.2, -3000), (6.5, 80)]
        found = dict(zip(censor.NAMES, censor.features(trace), strict=True))
        wanted = {
            "packet 2": -1260,
            "packet 4": -80,
            "turn 2": -3000,
            "packets in turn 2": 3,
            "bytes up in 1 s": 300,
            "turns in 3 s": 3,
            "ms of silence": 1500,
        }
        self.assertEqual({name: found[name] for name in wanted}, wanted)

    def test_rule_and_forest_find_a_shared_size_and_no_like_flows(self) -> None:
        ordinary = censor.rows(flows(0))
        for third, least, most in (((700, 740), 0.9, 1), ((40, 5000), 0, 0.15)):
            known, unknown = (censor.rows(flows(seed, third)) for seed in (1, 2))
            rule = censor.best_rule(known, ordinary)
            self.assertLessEqual(censor.found_by(rule, ordinary), 0.02)
            forest = censor.found_by_forest(known, unknown, ordinary)
            for share in (censor.found_by(rule, unknown), forest):
                self.assertTrue(least <= share <= most, (third, share))

    def test_rule_with_no_tell_to_find_hits_more_unseen_flows_than_seen(self) -> None:
        tunnels, ordinary = censor.rows(flows(1)), censor.rows(flows(0))
        sources = [str(index) for index in range(len(ordinary))]
        unseen = censor.unseen_false_positives(tunnels, ordinary, sources)
        self.assertGreater(unseen, censor.FALSE_POSITIVES)

    def test_late_tell_is_found_only_by_looking_further(self) -> None:
        for further, least, most in ((False, 0, 0.15), (True, 0.9, 1)):
            known, unknown = (
                censor.rows([[*it, (4, 30_000)] for it in flows(seed)], further=further)
                for seed in (1, 2)
            )
            rule = censor.best_rule(known, censor.rows(flows(0), further=further))
            self.assertTrue(least <= censor.found_by(rule, unknown) <= most, rule)

    def test_tls_is_flagged_behind_other_turns_too(self) -> None:
        handshake = (517, 4200, 80, 600, 100)
        self.assertTrue(censor.looks_like_tls(flights(*handshake)))
        self.assertTrue(censor.looks_like_tls(flights(60, 40, *handshake)))
        self.assertFalse(censor.looks_like_tls(flights(517, 200, 80, 600, 100)))
