"""A private network, in which an ordinary user may capture packets and sees only their own."""

import fcntl
import os
import socket
import struct
import subprocess
import sys

UNSHARE = ["unshare", "--user", "--map-root-user", "--net"]
MARK = "SCHLEP_EXPERIMENTS_NAMESPACE"
SIOCSIFFLAGS = 0x8914
IFF_UP = 1


def enter() -> bool:
    """Start this program again inside a new namespace. Return False if the system forbids it."""
    if os.environ.get(MARK):
        with socket.socket() as handle:
            fcntl.ioctl(handle, SIOCSIFFLAGS, struct.pack("16sH22x", b"lo", IFF_UP))
        return True
    # Some systems grant the namespace but no privilege inside it.
    trial = "import socket; socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM)"
    try:
        subprocess.run(
            [*UNSHARE, sys.executable, "-c", trial], capture_output=True, check=True
        )
    except (OSError, subprocess.CalledProcessError):
        return False
    command = [*UNSHARE, sys.executable, "-m", "experiments", *sys.argv[1:]]
    os.execvpe(command[0], command, {**os.environ, MARK: "1"})
