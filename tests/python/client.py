"""A schlep client, written from docs/protocol.md alone so as to test that page.

It follows no schedule and raises an exception on any failure, so it hides nothing from a censor.
"""

import os
import socket
import time

from elligator import represent
from exchange import BridgeHello, Cert, Keys, client_hello
from kyber_py.ml_kem import ML_KEM_768  # type: ignore[import-untyped]
from records import LENGTH_BLOCK, Direction, Frame, item

PATIENCE_SECONDS = 120


class Aborted(Exception):
    def __init__(self, body: bytes) -> None:
        assert len(body) == 9, f"an ABORT of {len(body)} bytes"
        self.reason, self.detail = body[0], int.from_bytes(body[1:], "big")
        super().__init__(self.reason, self.detail)


class Client:
    def __init__(self, bridge_line: str) -> None:
        words = bridge_line.split()
        host, port = words[words.index("schlep") + 1].rsplit(":", 1)
        self.cert = Cert.parse(next(w for w in words if w.startswith("cert="))[5:])
        self.socket = socket.create_connection((host, int(port)), PATIENCE_SECONDS)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.wire = self.socket.makefile("rb")
        self.deadline = time.monotonic() + PATIENCE_SECONDS
        self.received = 0
        # The offsets at which each record from the bridge starts and ends.
        self.spans: list[tuple[int, int]] = []

    def read(self, count: int) -> bytes:
        # Padding would keep the socket's own timeout from ever firing.
        assert time.monotonic() < self.deadline, "the bridge is taking too long"
        data = self.wire.read(count)
        assert len(data) == count, "the bridge closed early"
        self.received += count
        return data

    def send(self, kind: int, body: bytes = b"", padding: int = 0) -> None:
        self.socket.sendall(self.up.seal(bytes([kind]) + body, padding))

    def receive(self) -> tuple[Frame, bytes]:
        """The next frame of a known type. An ABORT is answered and raised."""
        while True:
            start = self.received
            length = self.down.open_length(self.read(LENGTH_BLOCK))
            content = self.down.open_payload(self.read(length))
            self.spans.append((start, self.received))
            if not content or content[0] not in list(Frame):
                continue
            if content[0] == Frame.ABORT:
                self.send(Frame.ABORT, bytes(9))
                raise Aborted(content[1:])
            return Frame(content[0]), content[1:]

    def receive_message(self) -> bytes:
        message = b""
        while len(message) < 2 or len(message) < 2 + int.from_bytes(message[:2], "big"):
            kind, piece = self.receive()
            assert kind == Frame.HANDSHAKE, f"{kind.name} in a handshake message"
            message += piece
        assert message == item(message[2:]), "a message ends inside a frame"
        return message[2:]

    def shake_hands(
        self, options: str = "", versions: bytes = b"\x01", extension: bytes = b""
    ) -> BridgeHello:
        """`extension` goes wherever the protocol leaves room for a later version's bytes."""
        representative = None
        while representative is None:
            x = os.urandom(32)
            representative = represent(x, os.urandom(1)[0])
        keys = Keys(self.cert, os.urandom(32), x, representative)
        encapsulation_key, decapsulation_key = ML_KEM_768.keygen()
        hello = client_hello(versions, int(time.time()), options)
        share = encapsulation_key + extension

        self.socket.sendall(keys.opening)
        self.up = Direction(keys.ck1_up)
        self.send(Frame.HANDSHAKE, item(hello), padding=3)
        self.send(Frame.HANDSHAKE, item(share)[:1])
        self.socket.sendall(self.up.seal(b"", padding=40))
        if extension:
            self.send(200, extension)
        self.send(Frame.HANDSHAKE, item(share)[1:])

        bridge_salt = self.read(32)
        self.down = Direction(keys.ck1_down(bridge_salt))
        message = self.receive_message()
        answer = BridgeHello.parse(message)
        assert answer.version in versions
        ss = ML_KEM_768.decaps(decapsulation_key, answer.ciphertext)
        keys.finish([hello, share, bridge_salt, message], answer.y_public, ss)

        self.down = Direction(keys.ck2_down)
        self.send(Frame.SWITCH, extension)
        self.up = Direction(keys.ck2_up)
        self.send(Frame.READY, extension)
        return answer

    def receive_stream(self) -> bytes:
        """All of the upstream's bytes, from READY to END."""
        assert self.receive() == (Frame.READY, b"")
        data = bytearray()
        while (frame := self.receive()) != (Frame.END, b""):
            assert frame[0] == Frame.DATA, f"{frame[0].name} among the data"
            data += frame[1]
        return bytes(data)

    def close(self) -> None:
        """Waits for the bridge to close first, which shows that it saw a clean end."""
        while rest := self.wire.read(1):
            assert time.monotonic() < self.deadline, "the bridge does not close"
            self.received += len(rest)
        self.wire.close()
        self.socket.close()
