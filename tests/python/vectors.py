"""Prints tests/vectors/stream.txt. It plays both roles, with secrets that anyone can derive."""

import hashlib
import itertools

from elligator import decode, represent
from exchange import Cert, Keys, client_hello, dh
from kyber_py.ml_kem import ML_KEM_768  # type: ignore[import-untyped]
from records import (
    MAX_CONTENT,
    OVERHEAD,
    RECORDS_PER_KEY,
    Direction,
    Frame,
    expand,
    item,
)

BASE_POINT = (9).to_bytes(32, "little")


def secret(name: str) -> bytes:
    return hashlib.sha256(name.encode()).digest()


def show(name: str, value: bytes) -> bytes:
    print(name, value.hex())
    return value


class Sender:
    """The paper's Send(m, p, f)."""

    def __init__(self, key: bytes) -> None:
        self.records = Direction(key)
        self.buf = self.obuf = b""

    def send(self, m: bytes, p: int, f: bool) -> bytes:
        self.buf += m
        while len(self.obuf) < p or (f and self.buf):
            data, self.buf = self.buf[:MAX_CONTENT], self.buf[MAX_CONTENT:]
            room = min(p - len(self.obuf) - OVERHEAD, MAX_CONTENT)
            self.obuf += self.records.seal(data, max(room - len(data), 0))
        end = len(self.obuf) if f else p
        c, self.obuf = self.obuf[:end], self.obuf[end:]
        return c


def sends() -> None:
    print(
        "\n# One stream. Each `send` line is: calls, m, copies, p, f, output. Send gets that many"
    )
    print(
        "# calls, each with that many copies of m. A long output is given by its hash."
    )
    sender = Sender(show("key", secret("key")))

    def call(m: bytes, p: int, f: bool, copies: int = 1, calls: int = 1) -> None:
        c = b"".join(sender.send(m * copies, p, f) for _ in range(calls))
        output = c.hex() if len(c) <= 200 else f"sha256:{hashlib.sha256(c).hexdigest()}"
        print("send", calls, m.hex() or "-", copies, p, int(f), output or "-")

    call(b"", 0, True)
    call(b"bare", 0, True)
    call(b"padded", 60, False)
    call(b"", 36, False)
    call(b"cut", 1, False)
    call(b"waits", 0, False)
    call(b"", 50, False)
    call(b"flushed", 10, True)
    call(b"padded and flushed", 100, True)
    call(b"\xab", 0, True, copies=MAX_CONTENT + 1)
    call(b"tiny", 70_000, False)
    call(b"", 36, False, calls=RECORDS_PER_KEY - 1 - sender.records.n // 2)
    print("# The last record under the first key, then the first under the next.")
    call(b"last", 0, True)
    show("ratcheted-key", sender.records.key)
    call(b"first", 0, True)
    print("# Up to the second ratchet, and across it.")
    call(b"x", 0, True, calls=RECORDS_PER_KEY - 1)
    call(b"third", 0, True)


def frame(kind: int, body: bytes = b"") -> bytes:
    return bytes([kind]) + body


def session() -> None:
    print("\n# One session: the bridge's identity.")
    bridge_secret, b = show("S", secret("S")), show("b", secret("b"))
    cert = Cert(bridge_secret, show("B", dh(b, BASE_POINT)))
    print("cert", cert)

    print("\n# The opening. T has order 8, and the top two bits of X' are set.")
    candidates = (secret(f"x{n}") for n in itertools.count())
    x, representative = next(
        (x, r) for x in candidates if (r := represent(x, 0b110_011))
    )
    keys = Keys(cert, show("salt", secret("salt")), show("x", x), representative)
    x_public = show("X", decode(representative))
    assert dh(b, x_public) == dh(x, cert.public)
    show("X'", representative)
    show("mask", keys.mask)
    show("opening", keys.opening)
    show("ck1", keys.ck1)
    show("ck1-up", keys.ck1_up)
    show("replay-id", expand(keys.ck1, b"schlep replay")[:8])

    print("\n# The client's messages. The seed is FIPS 203's d, then z.")
    seconds, options = 1_800_000_000, "shape=off close-every=10000"
    print("time", seconds)
    hello = show("ClientHello", client_hello(b"\x01", seconds, options))
    share, _ = ML_KEM_768.key_derive(show("ml-kem-seed", secret("d") + secret("z")))
    show("KeyShare", share)

    print("\n# The bridge's answer. ml-kem-m is the randomness of the encapsulation.")
    bridge_salt = show("bridge-salt", secret("bridge salt"))
    ck1_down = show("ck1-down", keys.ck1_down(bridge_salt))
    y_public = show("Y", dh(show("y", secret("y")), BASE_POINT))
    ss, ciphertext = ML_KEM_768._encaps_internal(share, show("ml-kem-m", secret("m")))
    answer = show("BridgeHello", b"\x01" + y_public + ciphertext + b"shape=off")

    print("\n# The session keys.")
    keys.finish([hello, share, bridge_salt, answer], y_public, show("ss", ss))
    show("transcript", keys.transcript)
    show("ck2", keys.ck2)
    show("ck2-up", keys.ck2_up)
    show("ck2-down", keys.ck2_down)

    print(
        "\n# The wire. `up` is the opening and then the `up-record`s: key, padding length and"
    )
    print(
        "# content. `down` starts with the bridge salt. The data is 'ping' up and 'pong' down."
    )
    up = [
        ("ck1", 0, frame(Frame.HANDSHAKE, item(hello))),
        ("ck1", 0, frame(Frame.HANDSHAKE, item(share)[:500])),
        ("ck1", 7, b""),
        ("ck1", 3, frame(Frame.HANDSHAKE, item(share)[500:])),
        ("ck1", 0, frame(Frame.SWITCH)),
        ("ck2", 0, frame(Frame.READY)),
        ("ck2", 20, frame(Frame.DATA, b"ping")),
        ("ck2", 0, frame(Frame.END)),
    ]
    down = [
        ("ck1", 0, b""),
        ("ck1", 5, frame(Frame.HANDSHAKE, item(answer))),
        ("ck2", 0, frame(Frame.READY)),
        ("ck2", 0, frame(Frame.DATA, b"pong")),
        ("ck2", 0, frame(Frame.END)),
        ("ck2", 11, b""),
    ]
    for name, wire, ck1, ck2, records in [
        ("up", keys.opening, keys.ck1_up, keys.ck2_up, up),
        ("down", bridge_salt, ck1_down, keys.ck2_down, down),
    ]:
        under = {"ck1": Direction(ck1), "ck2": Direction(ck2)}
        for key, padding, content in records:
            print(f"{name}-record {key}-{name}", padding, content.hex() or "-")
            wire += under[key].seal(content, padding)
        show(name, wire)


if __name__ == "__main__":
    print(
        "# Vectors for version 1 of schlep's stream protocol, from tests/python/vectors.py."
    )
    print("# A line is a name and its values. Bytes are in hex, and `-` is no bytes.")
    sends()
    session()
