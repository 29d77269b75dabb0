"""Rate matching and the choice of the base graph, against py3gpp's encoder."""

import numpy as np
import pytest
import torch

pytest.importorskip("sionna")
py3gpp = pytest.importorskip("py3gpp")
from unfolded_admm.nr.decoder import Memory  # noqa: E402
from unfolded_admm.nr.transport import Grant, TransportCode  # noqa: E402


def encoded(block, rate, length, name, layers=1):
    info = py3gpp.nrDLSCHInfo(len(block), rate)
    checked = py3gpp.nrCRCEncode(block, info["CRC"])[:, 0]
    coded = py3gpp.nrLDPCEncode(py3gpp.nrCodeBlockSegmentLDPC(checked, info["BGN"]), info["BGN"])
    return np.ravel(py3gpp.nrRateMatchLDPC(coded, length, 0, name, layers)).astype(int)


@pytest.mark.parametrize(
    ("order", "rate", "prbs", "layers"),
    [
        pytest.param(2, 120, 24, 1, id="repeated bits"),
        pytest.param(2, 308, 51, 1, id="graph 1 below the rate 1/3"),
        pytest.param(2, 679, 7, 1, id="graph 2 at its highest rate"),
        pytest.param(6, 567, 46, 1, id="code blocks of two lengths"),
    ],
)
def test_a_noisy_word_is_decoded(order, rate, prbs, layers):
    grant, rng = Grant(order, rate / 1024, layers, prbs, 151), np.random.default_rng(0)
    code, name = TransportCode(grant), "QPSK" if order == 2 else "64QAM"
    assert code.size == py3gpp.nrTBS(name, layers, prbs, 151, grant.rate)
    block = rng.integers(2, size=code.size)
    signs, mean = 2 * encoded(block, grant.rate, grant.length, name, layers) - 1, 10 * grant.rate
    llr = torch.tensor(mean * signs + (2 * mean) ** 0.5 * rng.normal(size=len(signs)))[None].float()
    found, passed = code.decode(llr, 20)
    assert passed
    np.testing.assert_array_equal(found[0], block)
    assert (code.extrinsic(llr, 12).numpy() * signs > 0).mean() > 0.99
    memory = Memory()
    code.extrinsic(llr, 2, memory)
    torch.testing.assert_close(code.extrinsic(llr, 3, memory), code.extrinsic(llr, 5))
    assert not code.decode(0 * llr, 20)[1]
