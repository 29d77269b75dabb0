import numpy as np
import pytest
import torch

from tests.estimators.bursts import Burst

pytest.importorskip("sionna")
from unfolded_admm import cli
from unfolded_admm.evaluation.table import read_results
from unfolded_admm.nr import LDPC


def test_a_word_fills_the_data_bins_from_the_lowest_frequency_and_survives_noise():
    data, generator = Burst().data, torch.Generator().manual_seed(0)
    code = LDPC.of_rate(0.5, data, 2)
    message = torch.rand(3, 2, code.encoder.k, generator=generator) < 0.5
    bits = code.encode(message)
    shifted = np.fft.fftshift(bits[1, :, :, 1].numpy(), 1)[np.fft.fftshift(data, 1)]
    np.testing.assert_array_equal(shifted.ravel(), code.encoder(message[1, 1].float()))

    llr = 4 * (2.0 * bits - 1) + 8**0.5 * torch.randn(bits.shape, generator=generator)
    assert torch.equal(code.decode(llr), message)
    wrong = [((v > 0) != bits)[:, data].float().mean() for v in (llr, llr + code(llr))]
    assert wrong[1] < wrong[0] / 10
    with pytest.raises(ValueError, match="Build it for this slot"):
        code(llr[:, 1:])


def test_the_sweep_counts_block_errors_and_the_loop_lowers_the_bit_errors(tmp_path):
    small = (
        "drops=2 scenario.symbols=3 scenario.users=2 scenario.antennas=3 study.true_channel=null"
    )
    shifts = "study.vary.snr_shift_db=[-15,14]"
    cli.main(
        [
            "evaluate",
            "experiment=coded",
            *small.split(),
            shifts,
            "study.with_prior=[lmmse]",
            f"output_dir={tmp_path}",
        ]
    )
    rows = {(r["estimator"], r["snr_shift_db"]): r for r in read_results(tmp_path / "results.csv")}
    assert {r["bler"] for (_, snr), r in rows.items() if snr < 0} == {1}
    assert rows["unfolded+decoder", 14]["bler"] == 0
    assert rows["unfolded+decoder", 14]["ber"] < rows["unfolded", 14]["ber"]
    assert rows["lmmse+prior", 14]["ber"] < rows["lmmse", 14]["ber"]
