import numpy as np
import pytest

pytest.importorskip("sionna")
from unfolded_admm.nr.low_papr import HOPPING, base_sequence, dmrs_sequence


def all_groups(length, number=0):
    return np.array([base_sequence(length, u, number) for u in range(30)])


def gold(c_init, length):
    x1, x2 = [1] + [0] * 30, [c_init >> i & 1 for i in range(31)]
    for n in range(1600 + length):
        x1.append(x1[n + 3] ^ x1[n])
        x2.append(x2[n + 3] ^ x2[n + 2] ^ x2[n + 1] ^ x2[n])
    return [x1[n + 1600] ^ x2[n + 1600] for n in range(length)]


@pytest.mark.parametrize("length", [6, 12, 18, 24, 30, 36, 72, 1620])
def test_the_modulus_is_constant(length):
    r = all_groups(length)
    assert (r.shape, r.dtype) == ((30, length), np.complex128)
    np.testing.assert_allclose(abs(r), 1, rtol=1e-14)


@pytest.mark.parametrize(
    ("length", "prime", "number"),
    [(36, 31, 0), (37, 31, 0), (54, 53, 0), (72, 71, 1), (122, 113, 0), (1620, 1619, 1)],
)
def test_a_long_sequence_repeats_one_of_prime_length_with_ideal_correlations(length, prime, number):
    r = all_groups(length, number)
    np.testing.assert_array_equal(r[:, prime:], r[:, : length - prime])
    spectra = np.fft.fft(r[:, :prime])
    auto = np.fft.ifft(abs(spectra) ** 2)
    np.testing.assert_allclose(auto[:, 1:], 0, atol=1e-10)
    cross = np.fft.ifft(spectra[1:] * spectra[:-1].conj())
    np.testing.assert_allclose(abs(cross), prime**0.5)


# The bounds are tight: for lengths above 6, 99% of all single wrong phases exceed the PAPR's.
@pytest.mark.parametrize(
    ("length", "papr_db", "correlation"),
    [(6, 3.76, 0.94), (12, 2.80, 0.80), (18, 2.85, 0.64), (24, 2.76, 0.58)],
)
def test_the_tables_have_low_peaks_and_differ_at_every_delay(length, papr_db, correlation):
    r = all_groups(length)
    np.testing.assert_allclose(r**4, -1, atol=1e-12)
    power = abs(np.fft.ifft(r, 32 * length)) ** 2
    assert 10 * np.log10(power.max() / power.mean()) < papr_db
    u, other = np.triu_indices(30, 1)
    assert abs(np.fft.fft(r[u] * r[other].conj(), 32 * length)).max() < correlation * length


@pytest.mark.parametrize(
    ("group", "phases"),
    [
        (0, "-3 -1 3 3 -1 -3"),
        (29, "1 1 -3 1 -1 -1"),
        (0, "-3 1 -3 -3 -3 3 -3 -1 1 1 1 -3"),
        (7, "1 1 -3 3 3 1 3 -3 3 -1 1 1 -1 1 -3 -3 -1 3"),
        (18, "-3 1 -3 1 -3 -3 1 -3 1 -3 -3 -3 -3 -3 1 -3 -3 1 1 -3 1 1 -3 -3"),
    ],
)
def test_rows_of_the_tables(group, phases):
    phi = np.array(phases.split(), dtype=int)
    np.testing.assert_allclose(np.angle(base_sequence(len(phi), group)), phi * np.pi / 4)


def test_length_30_has_its_own_formula():
    u, n = np.ogrid[:30, :30]
    expected = np.exp(-1j * np.pi * (u + 1) * (n + 1) * (n + 2) / 31)
    np.testing.assert_allclose(all_groups(30), expected, atol=1e-10)


# For length 72, q̄ is 2.29 in group 0, 4.58 in group 1 and 68.71 in group 29.
@pytest.mark.parametrize(
    ("group", "number", "root"),
    [(0, 0, 2), (0, 1, 3), (1, 0, 5), (1, 1, 4), (29, 0, 69), (29, 1, 68)],
)
def test_the_roots_are_the_nearest_and_the_second_nearest_integer(group, number, root):
    m = np.arange(71)
    expected = np.exp(-1j * np.pi * root * m * (m + 1) / 71)
    np.testing.assert_allclose(base_sequence(72, group, number)[:71], expected, atol=1e-10)


@pytest.mark.parametrize(("identity", "symbols"), [(0, 14), (59, 12), (1007, 14)])
def test_hopping_follows_the_gold_sequence(identity, symbols):
    of_groups, of_numbers = gold(identity // 30, 8 * 14 * 40), gold(identity, 14 * 40)
    numbers = set()
    for slot, symbol in [(0, 0), (0, 2), (1, 11), (4, 3), (7, 7), (10, 5), (19, 2), (39, 9)]:
        i = symbols * slot + symbol
        f_gh = sum(2**m * of_groups[8 * i + m] for m in range(8)) % 30
        numbers.add(of_numbers[i])
        for length, hopping, u, v in [
            (72, "neither", identity, 0),
            (72, "group", identity + f_gh, 0),
            (6, "group", identity + f_gh, 0),
            (72, "sequence", identity, of_numbers[i]),
            (60, "sequence", identity, 0),
        ]:
            r = dmrs_sequence(length, identity, slot, symbol, hopping, symbols)
            np.testing.assert_array_equal(r, base_sequence(length, u % 30, v))
    assert numbers == {0, 1}


def test_there_is_no_hopping_by_default():
    assert HOPPING == ("neither", "group", "sequence")
    np.testing.assert_array_equal(dmrs_sequence(96, 47, 3, 2), base_sequence(96, 17))


@pytest.mark.parametrize(
    ("function", "arguments", "name"),
    [
        (base_sequence, (0, 0), "length"),
        (base_sequence, (35, 0), "length"),
        (base_sequence, (36, 30), "group"),
        (base_sequence, (60, 0, 1), "number"),
        (base_sequence, (72, 0, 2), "number"),
        (dmrs_sequence, (72, 1008, 0, 2), "identity"),
        (dmrs_sequence, (72, 0, -1, 2), "slot"),
        (dmrs_sequence, (72, 0, 0, 12, "group", 12), "symbol"),
        (dmrs_sequence, (72, 0, 0, 2, "both"), "hopping"),
        (dmrs_sequence, (72, 0, 0, 2, "group", 7), "symbols_per_slot"),
    ],
)
def test_a_wrong_argument_is_named(function, arguments, name):
    with pytest.raises(ValueError, match=f"^{name} is"):
        function(*arguments)
