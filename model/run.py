"""usage: run.py VERIFPAL [SESSIONS]

Puts each claim to Verifpal twice: for the handshake as it is, where the search must find no attack,
and for a handshake with the part removed on which the claim rests, where it must find one.
"""

import os
import re
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

# Each flaw is a pattern, and what replaces it in both the client's and the bridge's steps.
OPENING = r"HKDF\((s), (DH_KEX\(\w+, \w+\)),"
SESSION = r"HASH\((DH_KEX\(\w+, \w+\)), (\w_ss)\)"
FLAWS = {
    "an opening without S or X25519": (OPENING, "HKDF(nil, nil,"),
    "an opening without S": (OPENING, r"HKDF(nil, \2,"),
    "an opening without X25519": (OPENING, r"HKDF(\1, nil,"),
    "ck2 without X25519 or ML-KEM": (SESSION, "nil"),
    "ck2 without X25519": (SESSION, r"\2"),
    "ck2 without ML-KEM": (SESSION, r"\1"),
}

# A primitive falls when all its private values leak. An opening's own key follows from b.
LINE, KEYS = ["s"], ["s", "b"]
X25519, ML_KEM = ["b", "x", "y"], ["dk", "coins"]
CLIENT_VALUES = {"x", "dk"}


class Claim(NamedTuple):
    """What holds although some values leak during the handshake, and more afterwards."""

    text: str
    during: list[str]
    afterwards: list[str]
    flaw: str
    # Otherwise secrecy of the data alone: a session that is over cannot be forged, and the
    # bridge's keys open a user's token.
    authentic: bool = False


CLAIMS = [
    Claim(
        "secret and authentic", [], [], "an opening without S or X25519", authentic=True
    ),
    Claim(
        "the same, line known", LINE, [], "an opening without X25519", authentic=True
    ),
    Claim("forward secret", [], KEYS, "ck2 without X25519 or ML-KEM"),
    Claim("the same, line known", LINE, KEYS, "ck2 without X25519 or ML-KEM"),
    Claim(
        "secret if ML-KEM is broken, keys leak later",
        ML_KEM,
        KEYS,
        "ck2 without X25519",
    ),
    Claim("the same, line known", ML_KEM + LINE, KEYS, "ck2 without X25519"),
    Claim(
        "secret if X25519 falls later, keys too",
        [],
        X25519 + KEYS,
        "ck2 without ML-KEM",
    ),
    Claim("the same, line known", LINE, X25519 + KEYS, "ck2 without ML-KEM"),
    Claim(
        "secret and authentic if X25519 is broken",
        X25519,
        [],
        "an opening without S",
        True,
    ),
]
# The limit that the threat model states: this attacker can pose as the bridge.
LIMIT = Claim("X25519 is broken, line known", X25519 + LINE, [], "", authentic=True)


def leaks(values: list[str]) -> str:
    owners = {
        value: "Client" if value in CLIENT_VALUES else "Bridge" for value in values
    }
    return "".join(
        f"principal {owner}[leaks {value}]\n" for value, owner in owners.items()
    )


def variant(model: str, claim: Claim, flaw: str) -> str:
    """Return the text of a model with the claim's attacker, and the flaw if one is named."""
    text = Path(__file__).with_name(f"{model}.vp").read_text(encoding="utf-8")
    if flaw:
        text, count = re.subn(*FLAWS[flaw], text)
        if count != len(["client", "bridge"]):
            sys.exit(f"{model}.vp has {count} places for {flaw}")
    # A long-term secret must be out before the bridge's first step, to be of use against it.
    early = [value for value in claim.during if value in KEYS]
    late = [value for value in claim.during if value not in KEYS]
    afterwards = [value for value in claim.afterwards if value not in claim.during]
    for mark, lines in [
        ("// before\n", leaks(early)),
        ("// during\n", leaks(late)),
        ("// afterwards\n", "phase[1]\n" + leaks(afterwards) if afterwards else ""),
    ]:
        if mark not in text:
            sys.exit(f"{model}.vp lacks {mark}")
        text = text.replace(mark, lines)
    return text if claim.authentic else re.sub(r"(\? received\n)[^]]*", r"\1", text)


def check(model: str, claim: Claim, flaw: str) -> tuple[bool, str]:
    """Return whether every query has the verdict that it should, and a line that says so."""
    verifpal, sessions = [*sys.argv[1:], "1"][:2]
    attack = bool(flaw) or claim is LIMIT
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, f"{model}.vp")
        file.write_text(variant(model, claim, flaw), encoding="utf-8")
        # Verifpal looks for an update if its output is a terminal.
        run = subprocess.run(
            [
                verifpal,
                "verify",
                file,
                "--sessions",
                sessions,
                "--result-code",
                "--quiet",
            ],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            check=False,
        )
    verdict = run.stdout.strip() or run.stderr
    passed = verdict == "".join(
        f"{kind}{attack:d}" for kind in ("cccaa" if claim.authentic else "cc")
    )
    subject = (
        f"  but not with {flaw}"
        if flaw
        else f"limit: {claim.text}"
        if attack
        else claim.text
    )
    return passed, f"{'ok' if passed else 'FAILED':6} {model:8} {subject:50} {verdict}"


def main() -> int:
    cases = [(claim, flaw) for claim in CLAIMS for flaw in ("", claim.flaw)] + [
        (LIMIT, "")
    ]
    runs = [(model, *case) for model in ("stream", "datagram") for case in cases]
    print(
        "c is secrecy and a is authentication; 0 is no attack found and 1 is an attack."
    )
    failed = 0
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        for passed, line in pool.map(lambda run: check(*run), runs):
            print(line, flush=True)
            failed += not passed
    print(f"{len(runs) - failed} passed, {failed} failed")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
