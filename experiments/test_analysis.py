"""The instruments must pass what is sound and catch what is not."""

import random
import socket
import struct
import unittest

from .capture import Dissector
from .classifier import Example, features, held_out
from .packets import Packet, Way
from .sizes import obfuscation
from .stats import bit_balance, byte_uniformity, chi_square_tail, wilson
from .uniformity import SIGNIFICANCE


class Statistics(unittest.TestCase):
    def test_wilson_matches_known_intervals(self) -> None:
        for (successes, trials), known in {
            (50, 100): (0.4038, 0.5962),
            (0, 20): (0.0, 0.1611),
        }.items():
            for bound, wanted in zip(
                wilson(successes, trials, 0.95), known, strict=True
            ):
                self.assertAlmostEqual(bound, wanted, places=4)

    def test_chi_square_matches_known_critical_values(self) -> None:
        self.assertAlmostEqual(chi_square_tail(293.25, 255), 0.05, places=3)
        self.assertAlmostEqual(chi_square_tail(330.52, 255), 0.001, places=4)

    def test_random_bytes_get_uniform_p_values(self) -> None:
        rng = random.Random(1)
        p_values = [byte_uniformity(rng.randbytes(4096)) for _ in range(400)]
        self.assertTrue(20 <= sum(p < 0.1 for p in p_values) <= 60)

    def test_a_plain_header_and_a_counter_are_not_uniform(self) -> None:
        rng = random.Random(2)
        headed = b"".join(b"\x17" + rng.randbytes(499) for _ in range(400))
        self.assertLess(byte_uniformity(headed), SIGNIFICANCE)
        self.assertLess(byte_uniformity(bytes(range(256)) * 100), SIGNIFICANCE)

    def test_too_few_bytes_are_refused(self) -> None:
        self.assertRaises(ValueError, byte_uniformity, bytes(100))

    def test_one_stuck_bit_shows(self) -> None:
        rng = random.Random(3)
        openings = [rng.randbytes(64) for _ in range(300)]
        self.assertGreater(bit_balance(openings), SIGNIFICANCE)
        stuck = [o[:31] + bytes([o[31] & 0x7F]) + o[32:] for o in openings]
        self.assertLess(bit_balance(stuck), SIGNIFICANCE)

    def test_length_obfuscation_has_the_papers_categories(self) -> None:
        self.assertEqual(obfuscation([35] * 20, [634] * 20), "None")
        self.assertEqual(obfuscation([1200] * 20, [1200] * 20), "Shaping")
        self.assertEqual(obfuscation(list(range(44, 64)), [700, 900] * 10), "Padding")


def clocked_flows(extra_size: int, extra_jitter: float) -> list[Example]:
    """Return noisy flows, in which those labelled True differ by the given amounts."""
    rng = random.Random(4)

    def flow(label: bool) -> list[Packet]:
        jitter = 0.001 + label * extra_jitter
        return [
            Packet(
                tick * 0.02 + rng.uniform(0, jitter),
                Way.DOWN,
                bytes(rng.randint(100, 200) + label * extra_size),
            )
            for tick in range(50)
        ]

    return [(features(flow(label)), label) for label in (False, True) * 60]


class Classifier(unittest.TestCase):
    def test_like_flows_are_at_chance_although_training_overfits(self) -> None:
        score = held_out(clocked_flows(0, 0))
        low, high = wilson(score.correct, score.tested, 0.99)
        self.assertEqual(score.tested, 60)
        self.assertTrue(low <= 0.5 <= high)

    def test_a_leak_in_sizes_alone_or_in_times_alone_is_found(self) -> None:
        for leak, feature in (((20, 0.0), "size|bytes"), ((0, 0.001), "gap")):
            score = held_out(clocked_flows(*leak))
            self.assertGreater(score.correct / score.tested, 0.9)
            self.assertRegex(score.best_feature, feature)


def segment(
    ports: tuple[int, int], sequence: int, payload: bytes, flags: int = 0x10
) -> bytes:
    """Return an IPv4 packet with a TCP segment that has options."""
    header = struct.pack("!HHI4xBB6x12x", *ports, sequence, 0x80, flags)
    return struct.pack("!B8xB10x", 0x45, socket.IPPROTO_TCP) + header + payload


class Dissection(unittest.TestCase):
    def test_only_first_transmissions_of_data_count(self) -> None:
        dissector = Dissector(443)
        for packet in (
            segment((9, 443), 100, b"", flags=2),
            segment((9, 443), 101, b""),
            segment((9, 443), 101, b"hello"),
            segment((9, 443), 101, b"hello"),
            segment((443, 9), 101, b"x"),
            segment((9, 443), 7000, b"", flags=2),
            segment((9, 443), 7001, b"same port, new flow"),
        ):
            dissector.add(0.0, packet)
        self.assertEqual(
            [[flow.stream(way) for way in Way] for flow in dissector.flows],
            [[b"hello", b"x"], [b"same port, new flow", b""]],
        )

    def test_an_empty_datagram_counts(self) -> None:
        dissector = Dissector(443)
        dissector.add(
            1.0, struct.pack("!B8xB10xHH4x", 0x45, socket.IPPROTO_UDP, 443, 9)
        )
        self.assertEqual(dissector.flows[0].packets, [Packet(1.0, Way.DOWN, b"")])
