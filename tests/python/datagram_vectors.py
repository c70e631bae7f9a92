"""Prints tests/vectors/datagram.txt, after the section "Datagrams" of docs/protocol.md."""

import hashlib
import itertools

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from elligator import represent
from exchange import Cert, Keys, client_hello, dh, mix
from kyber_py.ml_kem import ML_KEM_768  # type: ignore[import-untyped]
from records import expand, item
from vectors import BASE_POINT, secret, show

CHAFF, FRAGMENT, MESSAGES = range(3)
NONCES = (secret(f"nonce {n}")[:12] for n in itertools.count())


def send(key: bytes, message: bytes, padding: int) -> bytes:
    nonce = next(NONCES)
    text = b"\x01" + len(message).to_bytes(2, "big") + bytes(padding) + message
    return nonce + AESGCM(key).encrypt(nonce, text, None)


def packet(key: bytes, kind: int, index: int, body: bytes) -> bytes:
    return send(key, bytes([kind]) + index.to_bytes(3, "big") + body, padding=5)


def fragments(way: str, ck1: bytes, message: bytes) -> None:
    """The pieces overlap and come last first, as after a loss."""
    key = expand(ck1, f"schlep datagram {way}".encode())
    for index, offset in enumerate([600, 0]):
        header = len(message).to_bytes(2, "big") + offset.to_bytes(2, "big")
        piece = message[offset : offset + 700]
        show(f"{way}-fragment", packet(key, FRAGMENT, index, header + piece))


def data(way: str, ck2: bytes) -> None:
    key = expand(ck2, f"schlep datagram {way}".encode())
    first, second = (7).to_bytes(4, "big"), (2**32 - 1).to_bytes(4, "big")
    show(f"{way}-data", packet(key, CHAFF, 0, b""))
    body = first + item(b"ping") + second + item(b"")
    show(f"{way}-data", packet(key, MESSAGES, 2**20 - 1, body))
    key = expand(key, b"schlep datagram ratchet")
    show(f"{way}-data", packet(key, MESSAGES, 0, first + item(b"pong")))


def session() -> None:
    print("# One session over UDP, at 1800000000 seconds since 1970. Values are hex.")
    bridge_secret, b = show("S", secret("S")), show("b", secret("b"))
    cert = Cert(bridge_secret, dh(b, BASE_POINT))

    print("\n# The knock, with the secret key of its opening.")
    candidates = (secret(f"knock {n}") for n in itertools.count())
    key, representative = next((k, r) for k in candidates if (r := represent(k, 3)))
    opening = Keys(cert, secret("salt"), show("knock-x", key), representative)
    ck1, seconds = show("ck1", secret("ck1")), 1_800_000_000
    knock_key = show("knock-key", expand(opening.ck1, b"schlep datagram knock"))
    sealed = send(knock_key, seconds.to_bytes(8, "big") + ck1, padding=9)
    show("knock", opening.opening + sealed)

    print("\n# The request. The ML-KEM seed is ChaCha20's first block for a zero key.")
    x, mtu = show("x", secret("x")), (1444).to_bytes(2, "big")
    chacha = Cipher(algorithms.ChaCha20(bytes(32), bytes(16)), None).encryptor()
    share, _ = ML_KEM_768.key_derive(show("ml-kem-seed", chacha.update(bytes(64))))
    hello = item(client_hello(b"\x01", seconds, "shape=off"))
    tunnel = show("tunnel", secret("tunnel")[:16])
    request = show("request", hello + mtu + tunnel + dh(x, BASE_POINT) + share)
    fragments("up", ck1, request)

    print("\n# The reply. ml-kem-m is the randomness of the encapsulation.")
    y_public = dh(show("y", secret("y")), BASE_POINT)
    ss, ciphertext = ML_KEM_768._encaps_internal(share, show("ml-kem-m", secret("m")))
    reply = show("reply", mtu + b"\x01" + y_public + ciphertext + b"shape=off")
    fragments("down", ck1, reply)

    print(
        "\n# Each way: chaff; 'ping' in flow 7 and an empty message in the last flow;"
    )
    print("# then 'pong' in flow 7 under the next key.")
    said = b"".join(map(item, [b"schlep datagram", cert.public, request, reply]))
    info = b"schlep session" + hashlib.sha256(said).digest()
    ck2 = show("ck2", mix(ck1, dh(x, y_public) + ss, info))
    data("up", ck2)
    data("down", ck2)


if __name__ == "__main__":
    session()
