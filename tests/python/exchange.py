"""The sections "The cert" and "The handshake" of docs/protocol.md."""

import base64
import hashlib
import hmac
from dataclasses import dataclass

from cryptography.hazmat.primitives.asymmetric.x25519 import (
    X25519PrivateKey,
    X25519PublicKey,
)
from records import expand, item


def mix(key: bytes, secret: bytes, info: bytes) -> bytes:
    return expand(hmac.digest(key, secret, "sha256"), info)


def dh(secret: bytes, public: bytes) -> bytes:
    """The library refuses an all-zero result."""
    peer = X25519PublicKey.from_public_bytes(public)
    return X25519PrivateKey.from_private_bytes(secret).exchange(peer)


@dataclass
class Cert:
    secret: bytes
    public: bytes

    @staticmethod
    def parse(text: str) -> "Cert":
        raw = base64.urlsafe_b64decode(text)
        cert = Cert(raw[1:33], raw[33:65])
        assert str(cert) == text, "a wrong version or checksum"
        return cert

    def __str__(self) -> str:
        body = b"\x01" + self.secret + self.public
        return base64.urlsafe_b64encode(
            body + hashlib.sha256(body).digest()[:4]
        ).decode()


class Keys:
    """The key schedule, as the client computes it."""

    def __init__(
        self, cert: Cert, salt: bytes, x: bytes, representative: bytes
    ) -> None:
        self.x = x
        self.mask = expand(cert.secret, b"schlep mask" + salt)
        self.opening = salt + bytes(
            a ^ b for a, b in zip(representative, self.mask, strict=True)
        )
        info = b"schlep opening" + cert.public + self.opening
        self.ck1 = mix(cert.secret, dh(x, cert.public), info)
        self.ck1_up = expand(self.ck1, b"schlep up")

    def ck1_down(self, bridge_salt: bytes) -> bytes:
        return expand(self.ck1, b"schlep down" + bridge_salt)

    def finish(self, messages: list[bytes], y_public: bytes, ss: bytes) -> None:
        """`messages` are ClientHello, KeyShare, the bridge salt and BridgeHello."""
        self.transcript = hashlib.sha256(
            b"".join(map(item, [self.opening, *messages]))
        ).digest()
        self.ck2 = mix(
            self.ck1, dh(self.x, y_public) + ss, b"schlep session" + self.transcript
        )
        self.ck2_up = expand(self.ck2, b"schlep up")
        self.ck2_down = expand(self.ck2, b"schlep down")


def client_hello(versions: bytes, seconds: int, options: str) -> bytes:
    return (
        bytes([len(versions)])
        + versions
        + seconds.to_bytes(8, "big")
        + options.encode("ascii")
    )


@dataclass
class BridgeHello:
    version: int
    y_public: bytes
    ciphertext: bytes
    options: dict[str, str]

    @staticmethod
    def parse(message: bytes) -> "BridgeHello":
        assert len(message) >= 1121, "a short BridgeHello"
        words = message[1121:].decode("ascii").split()
        options = dict(word.split("=", 1) for word in words)
        return BridgeHello(message[0], message[1:33], message[33:1121], options)
