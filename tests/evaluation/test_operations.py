"""The count of operations against closed forms, and against PyTorch's profiler."""

from collections import Counter

import pytest
import torch
from torch.profiler import profile

import unfolded_admm as ua
from unfolded_admm.evaluation.operations import counted
from unfolded_admm.simulation import Simulator, SlotScenario, Stream

REAL, COMPLEX = torch.ones(5, 8, 16), torch.ones(5, 8, 16, dtype=torch.complex64)
SQUARE = torch.eye(6, dtype=torch.complex64).repeat(5, 1, 1)
SIZE = 5 * 8 * 16


@pytest.mark.parametrize(
    ("work", "operations"),
    [
        (lambda: REAL @ REAL.mT, 2 * SIZE * 8),
        (lambda: COMPLEX @ COMPLEX.mH, 8 * SIZE * 8),
        (lambda: COMPLEX * COMPLEX, 6 * SIZE),
        (lambda: COMPLEX * REAL, 2 * SIZE),
        (lambda: COMPLEX * 3.0, 2 * SIZE),
        (lambda: 3.0 / REAL, 2 * SIZE),  # a reciprocal and a product
        (lambda: COMPLEX + COMPLEX, 2 * SIZE),
        (lambda: COMPLEX.sum(1), 2 * SIZE),
        (lambda: torch.fft.fft(COMPLEX), 5 * SIZE * 4),
        (lambda: torch.fft.irfft(torch.fft.rfft(REAL)), 5 * SIZE * 4),
        (lambda: torch.linalg.cholesky(SQUARE), 5 * 4 * 6**3 / 3),
        (lambda: torch.linalg.solve_triangular(SQUARE, SQUARE[..., :2], upper=True), 5 * 4 * 72),
        (lambda: COMPLEX.mT.contiguous()[0].clone(), 0),
    ],
)
def test_closed_forms(work, operations):
    with counted() as count:
        work()
    assert count.total() == operations


@pytest.mark.parametrize("on_slots", [False, True])
@pytest.mark.parametrize("name", ["lmmse", "classical", "unfolded"])
def test_the_profiler_finds_the_same(name, on_slots):
    """It knows only products and sums, and takes complex numbers for real ones."""
    model, given = ua.load(name), Simulator().draw(2, Stream.of("test", 0)).observe()
    if on_slots:
        scenario = SlotScenario(users=2, symbols=3, pilot_subcarriers=0, pilot_symbols=1)
        given = Simulator(scenario).draw_slots(1, Stream.of("test", 0)).observe()
    model = model if name == "lmmse" else model.truncated(3)
    with torch.no_grad():
        model(given)  # fills the caches
        with counted() as count:
            model(given)
        with profile(with_flops=True, record_shapes=True) as profiled:
            model(given)
    products, elementwise = Counter(), 0
    for event in profiled.events():
        operator = event.name.removeprefix("aten::")
        if operator in ("mm", "bmm", "addmm", "baddbmm"):
            products[operator] += event.flops * (4 if "complex" in event.input_dtypes[0] else 1)
        elif operator in ("mul", "add"):
            elementwise += event.flops
    assert products.total() > 0
    assert +products == {operator: count[operator] for operator in +products}
    assert elementwise <= count["mul"] + count["add"] <= 12 * elementwise
