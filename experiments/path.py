"""A path with a round trip, over which the kernel's own TCP runs, and a tap at the client's end.

It is a TUN device in the experiments' own network. Whatever is sent to `FAR` comes back after a
delay with its addresses swapped, which leaves the checksums as they are, and so reaches `NEAR`.
"""

import asyncio
import contextlib
import fcntl
import gc
import os
import struct
import subprocess
import time
from collections import deque

from .capture import Dissector
from .packets import Flow
from .process import tool

NEAR, FAR = "192.0.2.1", "192.0.2.2"
DEVICE = "path0"
TUNSETIFF, IFF_TUN_NO_PI = 0x400454CA, 0x1001


class Lane:
    """The traffic of one server port, one connection at a time."""

    def __init__(self, port: int) -> None:
        #: In seconds. Set it between connections.
        self.round_trip = 0.0
        self.dissector = Dissector(port)
        #: The packets under way in each direction, up first.
        self.queues: tuple[deque[bytes], ...] = (deque(), deque())

    @property
    def flows(self) -> list[Flow]:
        """The connections so far."""
        return self.dissector.flows


class Path:
    """Carries the lanes until it is closed."""

    def __init__(self) -> None:
        self._lanes: dict[int, Lane] = {}
        self._loop = asyncio.get_running_loop()
        self._tun = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
        request = struct.pack("16sH22x", DEVICE.encode(), IFF_TUN_NO_PI)
        fcntl.ioctl(self._tun, TUNSETIFF, request)
        for command in (
            f"address add {NEAR} peer {FAR} dev {DEVICE}",
            f"link set {DEVICE} up txqueuelen 20000",
        ):
            subprocess.run([tool("ip"), *command.split()], check=True)
        self._loop.add_reader(self._tun, self._take)
        # A full collection would stop the path for a quarter of a second.
        gc.disable()

    def lane(self, port: int) -> Lane:
        """Start to carry what clients send to this port of `FAR`."""
        return self._lanes.setdefault(port, Lane(port))

    def _take(self) -> None:
        with contextlib.suppress(BlockingIOError):
            while packet := os.read(self._tun, 1 << 16):
                source, destination = struct.unpack_from("!HH", packet, 20)
                lane = self._lanes.get(destination) or self._lanes.get(source)
                if packet[0] != 0x45 or not lane:
                    continue
                down = destination != lane.dissector.port
                if not down:
                    lane.dissector.add(time.time(), packet)
                # Timers of one instant fire in any order, so each takes the oldest packet.
                lane.queues[down].append(packet)
                self._loop.call_later(lane.round_trip / 2, self._deliver, lane, down)

    def _deliver(self, lane: Lane, down: bool) -> None:
        packet = lane.queues[down].popleft()
        if down:
            lane.dissector.add(time.time(), packet)
        if self._lanes:
            swapped = packet[:12] + packet[16:20] + packet[12:16] + packet[20:]
            os.write(self._tun, swapped)

    def close(self) -> None:
        """Remove the device."""
        self._lanes.clear()
        self._loop.remove_reader(self._tun)
        os.close(self._tun)
        gc.enable()
