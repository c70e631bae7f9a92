"""What tests/independent_client.rs has the client do: scenarios.py NAME BRIDGE_LINE [ARGUMENT...]

The bridge's upstream echoes, and once its input has ended it adds the number of bytes.
"""

import os
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from client import Aborted, Client
from records import MAX_CONTENT, RECORDS_PER_KEY, Frame


def echo(client: Client, pieces: list[bytes], extension: bytes = b"") -> None:
    def send() -> None:
        for piece in pieces:
            client.send(Frame.DATA, piece, padding=len(piece) % 4)
            if extension:
                client.send(0, extension)
                client.send(255)
        client.send(Frame.END, extension)

    with ThreadPoolExecutor(1) as pool:
        sending = pool.submit(send)
        reply = client.receive_stream()
        sending.result()
    data = b"".join(pieces)
    assert reply == data + str(len(data)).encode(), "the echo differs"
    client.close()


def assorted() -> list[bytes]:
    return [os.urandom(size) for size in (1, 0, 536, MAX_CONTENT - 1, 2, 20_000)]


def shaped(client: Client, asked: str, granted: str) -> None:
    answer = client.shake_hands(asked)
    assert answer.options["shape"] == granted, answer.options
    echo(client, assorted())
    if granted == "constant":
        size = answer.options.get("down-size") or answer.options["size"]
        assert client.received % int(size) == 0, (client.received, answer.options)


def ratchet(client: Client) -> None:
    """Asks for short records, so that the bridge needs many of them for little data."""
    every = 1024
    client.shake_hands(f"shape=off close-every={every}")
    echo(client, [os.urandom(every) for _ in range(RECORDS_PER_KEY + 10)])
    assert (client.up.ratchets, client.down.ratchets) == (1, 1)
    assert all(start // every == (end - 1) // every for start, end in client.spans)


def extended(client: Client) -> None:
    extension = b"from a later version"
    answer = client.shake_hands("colour=blue shape=random", bytes([9, 1, 2]), extension)
    assert answer.version == 1
    echo(client, assorted(), extension)


def refused(
    client: Client, versions: str, options: str, reason: str, detail: str
) -> None:
    try:
        client.shake_hands(options, bytes.fromhex(versions))
        client.receive_stream()
    except Aborted as abort:
        assert (abort.reason, abort.detail) == (int(reason), int(detail)), abort
        client.close()
    else:
        raise AssertionError("the bridge did not refuse")


SCENARIOS: list[Callable[..., None]] = [shaped, ratchet, extended, refused]

if __name__ == "__main__":
    name, bridge_line, *arguments = sys.argv[1:]
    {scenario.__name__: scenario for scenario in SCENARIOS}[name](
        Client(bridge_line), *arguments
    )
