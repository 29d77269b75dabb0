"""The DMRS sequence of a PUSCH with transform precoding.

It follows 3GPP TS 38.211: 5.2.2 for the low-PAPR sequences of type 1, and 6.4.1.1.1.2 for the
choice among them. Type 2, for π/2-BPSK, is not included.
"""

import math
from functools import cache
from importlib.resources import files

import numpy as np
from sionna.phy.nr.utils import generate_prng_seq

from unfolded_admm.phy import checks

HOPPING = ("neither", "group", "sequence")

_GROUPS = 30
_TWO_PER_GROUP_FROM = 72  # a length


def base_sequence(length: int, group: int, number: int = 0) -> np.ndarray:
    """The base sequence r̄_{u,v}(n), complex128 [length].

    Args:
        length: M_ZC: 6, 12, 18, 24, 30, or 36 and more.
        group: u, from 0 to 29.
        number: v. It is 0, or for a length of 72 and more also 1.
    """
    checks.check_count("length", length)
    if length < 36 and length % 6:
        raise ValueError(f"length is {length}. Use 6, 12, 18, 24, 30, or 36 and more.")
    checks.check_count("group", group, 0, _GROUPS - 1)
    checks.check_count("number", number, 0, 1)
    if number and length < _TWO_PER_GROUP_FROM:
        raise ValueError(f"number is 1, which needs a length of 72 or more, not {length}. Use 0.")

    if length < 30:
        return np.exp(1j * np.pi / 4 * _phases()[length, group])
    n = np.arange(length)
    if length == 30:
        return _zadoff_chu(group + 1, 31, n + 1)
    prime = _largest_prime_below(length)
    q_bar = prime * (group + 1) / 31
    q = math.floor(q_bar + 1 / 2) + number * (-1) ** math.floor(2 * q_bar)
    return _zadoff_chu(q, prime, n % prime)


def dmrs_sequence(
    length: int,
    identity: int,
    slot: int,
    symbol: int,
    hopping: str = "neither",
    symbols_per_slot: int = 14,
) -> np.ndarray:
    """The sequence r(n), complex128 [length], before the port's cover code and the power boost.

    Args:
        length: six for each allocated PRB. r(0) belongs to the lowest of them.
        identity: n_ID^RS, which is nPUSCH-Identity where that applies, or else the cell's.
        slot: counted from the start of the frame.
        symbol: l, counted from the start of the slot, not of the PUSCH. Both symbols of a
            double-symbol DMRS have the same sequence: pass the first one's number for either.
        hopping: one of `HOPPING`. "sequence" has no effect on lengths below 72.
        symbols_per_slot: 14, or 12 with the extended cyclic prefix.
    """
    checks.check_count("length", length)
    checks.check_count("identity", identity, 0, 1007)
    checks.check_count("slot", slot, 0)
    if symbols_per_slot not in (12, 14):
        raise ValueError(f"symbols_per_slot is {symbols_per_slot!r}. Use 12 or 14.")
    checks.check_count("symbol", symbol, 0, symbols_per_slot - 1)
    if hopping not in HOPPING:
        raise ValueError(f"hopping is {hopping!r}. Use one of {', '.join(HOPPING)}.")

    in_frame = symbols_per_slot * slot + symbol
    f_gh = v = 0
    if hopping == "group":
        c = generate_prng_seq(8 * (in_frame + 1), c_init=identity // _GROUPS)
        f_gh = int(c[-8:] @ 2 ** np.arange(8)) % _GROUPS
    elif hopping == "sequence" and length >= _TWO_PER_GROUP_FROM:
        v = int(generate_prng_seq(in_frame + 1, c_init=identity)[-1])
    return base_sequence(length, (f_gh + identity) % _GROUPS, v)


def _zadoff_chu(root: int, prime: int, m: np.ndarray) -> np.ndarray:
    # Whole turns are dropped among the integers, where that costs no precision.
    return np.exp(-1j * np.pi * (root * m * (m + 1) % (2 * prime)) / prime)


def _largest_prime_below(limit: int) -> int:
    return next(
        n for n in range(limit - 1, 1, -1) if all(n % d for d in range(2, math.isqrt(n) + 1))
    )


@cache
def _phases() -> dict[tuple[int, int], np.ndarray]:
    """φ(n) by length and group."""
    text = files("unfolded_admm.nr").joinpath("low_papr_phases.txt").read_text("utf-8")
    rows = [line.split(":") for line in text.splitlines() if line and not line.startswith("#")]
    return {(len(phi.split()), int(u)): np.array(phi.split(), dtype=int) for u, phi in rows}
