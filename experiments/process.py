"""Child processes that listen on loopback."""

import asyncio
import itertools
import os
import socket
import subprocess
import tempfile
import time
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TypeVar

from .packets import HOST

ROOT = Path(__file__).resolve().parent.parent
PATIENCE = 60.0
# Below the kernel's own range, so that no other socket takes a port before its process binds it.
PORTS = itertools.cycle(range(10_000, 15_000))
# As in tests/rig, a listener 5,000 above a port keeps other runs off it. Here only the latest are kept.
CLAIMS: deque[socket.socket] = deque()
MOST_CLAIMS = 256
NO_PEER = " 00000000:0000 "

T = TypeVar("T")


def tool(name: str) -> str:
    """Return the executable that scripts/tools.sh fetched, or else the name to find on PATH."""
    fetched = Path(os.environ.get("SCHLEP_TOOLS", ROOT / "target/tools")) / "bin" / name
    return str(fetched) if fetched.exists() else name


def schlep() -> str:
    """Return the binary under test."""
    return os.environ.get("SCHLEP_BIN", str(ROOT / "target/release/schlep"))


def free_port() -> int:
    """Return a port that is free for both TCP and UDP."""
    for port in itertools.islice(PORTS, 5000):
        with socket.socket() as tcp, socket.socket(type=socket.SOCK_DGRAM) as udp:
            try:
                CLAIMS.append(socket.create_server((HOST, port + 5000)))
                if len(CLAIMS) > MOST_CLAIMS:
                    CLAIMS.popleft().close()
                tcp.bind((HOST, port))
                udp.bind((HOST, port))
            except OSError:
                continue
            return port
    message = "no free port between 10000 and 15000"
    raise RuntimeError(message)


async def until(poll: Callable[[], T | None], what: str) -> T:
    """Wait for `poll` to return something true."""
    deadline = time.monotonic() + PATIENCE
    while not (found := poll()):
        if time.monotonic() > deadline:
            message = f"gave up waiting for {what}"
            raise RuntimeError(message)
        await asyncio.sleep(0.01)
    return found


class Process:
    """A child whose output goes to a temporary file."""

    def __init__(
        self, command: Sequence[str], env: Mapping[str, str] | None = None
    ) -> None:
        self._name = Path(command[0]).name
        self._log = tempfile.TemporaryFile()  # noqa: SIM115 (`kill` closes it)
        self._child = subprocess.Popen(
            command,
            stdin=subprocess.PIPE,
            stdout=self._log,
            stderr=self._log,
            env={**os.environ, **(env or {})},
        )

    def _output(self) -> str:
        output = os.pread(self._log.fileno(), 1 << 16, 0).decode(errors="replace")
        if self._child.poll() is not None:
            message = f"{self._name} exited with {self._child.returncode}:\n{output}"
            raise RuntimeError(message)
        return output

    async def line(self, prefix: str) -> str:
        """Wait for a whole line that starts with `prefix`, and return the rest of it."""

        def find() -> str | None:
            lines = self._output().split("\n")[:-1]
            return next(
                (line[len(prefix) :] for line in lines if line.startswith(prefix)), None
            )

        return await until(find, f"{self._name} to print {prefix!r}")

    async def bound(self, port: int, *, udp: bool) -> None:
        """Wait for a listener without connecting to it, which would itself be a probe."""
        table = Path("/proc/net/udp" if udp else "/proc/net/tcp")

        def find() -> bool:
            self._output()
            with table.open() as sockets:
                next(sockets)
                # TCP lists its listeners first, and the rest is slow to read.
                listeners = itertools.takewhile(lambda s: udp or NO_PEER in s, sockets)
                return any(f":{port:04X}{NO_PEER}" in line for line in listeners)

        await until(find, f"{self._name} to listen")

    def kill(self) -> None:
        """End it as `kill -9` does."""
        with self._child:
            self._child.kill()
        self._log.close()
