"""The contest on a narrow band, and its peers against Sionna's own blocks."""

import math

import pytest
import torch

from unfolded_admm.evaluation import command
from unfolded_admm.evaluation.table import read_results
from unfolded_admm.simulation import Stream

nr = pytest.importorskip("sionna.phy.nr")
from unfolded_admm.evaluation.neural_rx import crossing  # noqa: E402
from unfolded_admm.evaluation.neural_rx_link import Link  # noqa: E402
from unfolded_admm.nr.peers import Peer  # noqa: E402


@pytest.fixture(scope="module")
def link():
    return Link(2)


def test_the_wiener_estimate_knows_its_error_and_is_no_worse_than_sionnas(link):
    drawn, no = [link.draw(Stream.of("test", 1, i)) for i in range(60)], torch.tensor(0.3)
    y = torch.cat([d.clean + no.sqrt() * d.noise for d in drawn])
    h = torch.cat([d.h for d in drawn])
    found, stated = link.wiener_estimator(True)(y, no)
    error = (found - h).abs().square().mean()
    assert error.item() == pytest.approx(stated.mean().item(), rel=0.15)
    rows = h.flatten(0, -2)
    in_frequency, in_time = rows.mT @ rows.conj() / len(rows), torch.ones(14, 14) + 0j
    sionnas = nr.PUSCHLMMSEChannelEstimator(link.grid, 1, 1, 2, in_time, in_frequency)
    assert error < (sionnas(y, no)[0] - h).abs().square().mean()


@torch.compiler.set_stance("force_eager")  # Sionna would compile for half a minute
def test_max_log_stands_for_k_best_and_a_peer_decodes_as_sionnas_receiver(link):
    d, no = link.draw(Stream.of("test", 2)), torch.tensor(0.1)
    heard = d.clean + no.sqrt() * d.noise, d.h, torch.zeros(1), no
    exact, listed = (
        Peer(link.transmitter, name)._detector(*heard) for name in ("max_log", "kbest")
    )
    torch.testing.assert_close(exact.sigmoid(), listed.sigmoid(), atol=1e-3, rtol=0)
    assert torch.equal(nr.PUSCHReceiver(link.transmitter)(heard[0], no), d.blocks)
    assert torch.equal(Peer(link.transmitter, "mmse_pic", 2)(*heard), d.blocks)


def test_the_crossing_is_exact_on_an_exponential():
    assert crossing([3, 1], [10**-1.5, 10**-0.5]) == pytest.approx(2)
    assert math.isnan(crossing([1, 2], [0.05, 0.01]))


def test_every_receiver_fails_in_noise_and_decodes_without(tmp_path):
    names = "ls", "perfect_csi", "peer_loop_3", "ours", "ours_loop_3"
    points = [f"study.receivers.{name}.ebno_db=[-12,15]" for name in names]
    command.main(
        ["experiment=neural_rx_quick", "drops=2", "study.prbs=2", f"study.only=[{','.join(names)}]",
         "threads=1", f"output_dir={tmp_path}", *points]
    )  # fmt: skip
    rows = read_results(tmp_path / "results.csv")
    assert [row["bler"] for row in rows] == [1, 0] * len(names)
    assert (tmp_path / "neural_rx.png").exists()
