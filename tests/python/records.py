"""The sections "Records" and "Frames" of docs/protocol.md."""

from enum import IntEnum

from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDFExpand

RECORDS_PER_KEY = 16_384
LENGTH_BLOCK = 18
OVERHEAD = 36
MAX_CONTENT = 65_535 - 18


class Frame(IntEnum):
    HANDSHAKE = 1
    SWITCH = 2
    READY = 3
    DATA = 4
    END = 5
    ABORT = 6


def expand(key: bytes, info: bytes) -> bytes:
    return HKDFExpand(SHA256(), 32, info).derive(key)


def item(message: bytes) -> bytes:
    return len(message).to_bytes(2, "big") + message


class Direction:
    """One direction's key and counter, for either sealing or opening."""

    def __init__(self, key: bytes) -> None:
        self.ratchets = 0
        self.start(key)

    def start(self, key: bytes) -> None:
        self.key = key
        self.cipher = AESGCM(key)
        self.n = 0

    def nonce(self, block: int) -> bytes:
        return (self.n + block).to_bytes(12, "big")

    def advance(self) -> None:
        self.n += 2
        if self.n == 2 * RECORDS_PER_KEY:
            self.start(expand(self.key, b"schlep ratchet"))
            self.ratchets += 1

    def seal(self, content: bytes, padding: int = 0) -> bytes:
        payload = self.cipher.encrypt(
            self.nonce(1), item(bytes(padding)) + content, None
        )
        length = self.cipher.encrypt(
            self.nonce(0), len(payload).to_bytes(2, "big"), None
        )
        self.advance()
        return length + payload

    def open_length(self, block: bytes) -> int:
        length = int.from_bytes(self.cipher.decrypt(self.nonce(0), block, None), "big")
        assert length >= 18, f"a payload block of {length} bytes"
        return length

    def open_payload(self, block: bytes) -> bytes:
        text = self.cipher.decrypt(self.nonce(1), block, None)
        self.advance()
        return text[2 + int.from_bytes(text[:2], "big") :]
