import numpy as np
import pytest
import torch

from unfolded_admm.fronthaul import PacketError, oran

IQ = ((np.arange(24) - 11) ** 3 * 7).reshape(12, 2) @ [1, 1j]
# What srsRAN Project's generic packer (commit 4bf1543936) makes of IQ.
PACKED = {
    9: "06b764b61c8ed7a3e5f9feffffe000000004070685c4a38279b522bd",
    14: "01b737254d823900ed3fd0cf92bf20fe87fe4fff0000000c01c01780e006d42f412c070027dcdac48c97a0",
}


@pytest.mark.parametrize(("bits", "exponent"), [(9, 6), (14, 1)])
def test_a_prb_is_srsrans_bit_for_bit(bits, exponent):
    assert oran.compress(IQ, bits).hex() == PACKED[bits]
    step = 2**exponent
    expected = step * (IQ.real // step + 1j * (IQ.imag // step))
    np.testing.assert_array_equal(oran.decompress(bytes.fromhex(PACKED[bits]), bits), expected)


@pytest.mark.parametrize("bits", range(1, 17))
def test_every_width_keeps_the_top_bits(bits):
    rng = np.random.default_rng(bits)
    parts = rng.integers(-(2**15), 2**15, (20, 24)) >> rng.integers(16, size=(20, 1))
    parts[0, :2] = -(2**15), 2**15 - 1
    payload = oran.compress(parts.reshape(-1, 2) @ [1, 1j], bits)
    assert len(payload) == 20 * (1 + 3 * bits)
    shift = np.frombuffer(payload, np.uint8)[:: 1 + 3 * bits, None]
    back = torch.view_as_real(oran.decompress(payload, bits)).reshape(20, 24)
    np.testing.assert_array_equal(back, parts >> shift << shift)


def test_bad_input_names_its_cure():
    with pytest.raises(ValueError, match="whole PRBs"):
        oran.compress(IQ[:11])
    with pytest.raises(ValueError, match="32767"):
        oran.compress(IQ / 1e4)
    with pytest.raises(PacketError, match="udIqWidth"):
        oran.decompress(bytes.fromhex(PACKED[14]), 9)
