"""X25519 public keys that look random, as "The client's opening" in docs/protocol.md has them.

Test code: plain integers, and nothing here runs in constant time.
"""

P = 2**255 - 19
A = 486662
SUBGROUP_ORDER = 2**252 + 27742317777372353535851937790883648493

# (u, v) on v^2 = u^3 + A u^2 + u. None is the point at infinity.
Point = tuple[int, int] | None


def divide(a: int, b: int) -> int:
    return a * pow(b, -1, P) % P


def root(square: int) -> int | None:
    """The square root that is at most (P - 1) / 2, if there is one."""
    r = pow(square, (P + 3) // 8, P)
    for candidate in (r, r * pow(2, (P - 1) // 4, P) % P):
        if (candidate * candidate - square) % P == 0:
            return min(candidate, P - candidate)
    return None


def lift(u: int) -> Point:
    v = root(u**3 + A * u**2 + u)
    assert v is not None, "not on the curve"
    return u, v


def add(first: Point, second: Point) -> Point:
    if first is None or second is None:
        return first or second
    (u1, v1), (u2, v2) = first, second
    if u1 != u2:
        slope = divide(v2 - v1, u2 - u1)
    elif (v1 + v2) % P == 0:
        return None
    else:
        slope = divide(3 * u1**2 + 2 * A * u1 + 1, 2 * v1)
    u = (slope**2 - A - u1 - u2) % P
    return u, (slope * (u1 - u) - v1) % P


def multiply(scalar: int, point: Point) -> Point:
    total: Point = None
    for bit in f"{scalar:b}":
        total = add(total, total)
        if bit == "1":
            total = add(total, point)
    return total


def decode(representative: bytes) -> bytes:
    r = int.from_bytes(representative, "little") % 2**254
    w = divide(-A, 1 + 2 * r * r)
    u = w if root(w**3 + A * w**2 + w) is not None else (-w - A) % P
    return u.to_bytes(32, "little")


# The curve's point with u = 8 has a part of order 8, which is all that this leaves.
ORDER_EIGHT = multiply(SUBGROUP_ORDER, lift(8))
assert multiply(4, ORDER_EIGHT) is not None and multiply(8, ORDER_EIGHT) is None


def represent(x: bytes, choices: int) -> bytes | None:
    """X' for the secret `x`, if it has one. Six bits choose T, the root and the top bits."""
    clamped = int.from_bytes(x, "little") % 2**254 // 8 * 8 + 2**254
    point = add(multiply(clamped, lift(9)), multiply(choices & 7, ORDER_EIGHT))
    assert point is not None
    u = point[0]
    r = root(divide(-u, 2 * (u + A)) if choices & 8 else divide(-(u + A), 2 * u))
    if r is None:
        return None
    return (r | (choices >> 4 & 3) << 254).to_bytes(32, "little")
