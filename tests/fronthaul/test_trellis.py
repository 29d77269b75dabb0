import pytest
import torch

from unfolded_admm.fronthaul import trellis
from unfolded_admm.phy.quantisers import lloyd_max


@pytest.mark.parametrize("bits", [1, 2, 3, 5])
def test_the_error_lies_between_lloyd_max_and_the_rate_distortion_bound(bits):
    values = torch.randn(20_000, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    widths = torch.full(values.shape, bits)
    cells = trellis.quantise(values, widths, torch.ones_like(values))
    assert cells.min() >= 0
    assert cells.max() < 2**bits
    error = (trellis.levels_of(cells, widths) - values).square().mean()
    assert 4.0**-bits < error < 0.85 * lloyd_max(bits).distortion
