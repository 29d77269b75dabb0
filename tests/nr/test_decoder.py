import pytest
import torch

ldpc = pytest.importorskip("sionna.phy.fec.ldpc")
from unfolded_admm.nr.decoder import Decoder  # noqa: E402


@pytest.mark.parametrize(("k", "n", "order"), [(100, 300, None), (1000, 1900, 4), (4100, 5000, 2)])
def test_it_decodes_as_sionnas_own(k, n, order):
    generator, encoder = torch.Generator().manual_seed(k), ldpc.LDPC5GEncoder(k, n, order)
    message = torch.randint(2, (3, k), generator=generator).float()
    mean = 8 * k / n
    llr = mean * (2 * encoder(message) - 1) + (2 * mean) ** 0.5 * torch.randn(
        3, n, generator=generator
    )
    soft = {"hard_out": False, "return_infobits": False, "num_iter": 4, "llr_max": 40.0}
    ours, theirs = (kind(encoder, **soft)(llr) for kind in (Decoder, ldpc.LDPC5GDecoder))
    torch.testing.assert_close(ours.sigmoid(), theirs.sigmoid(), atol=1e-3, rtol=0)
    assert torch.equal(Decoder(encoder)(llr + mean * (encoder(message) - 0.5)), message)
    Decoder(encoder, **soft)(llr.requires_grad_()).sum().backward()
    assert llr.grad.any()
