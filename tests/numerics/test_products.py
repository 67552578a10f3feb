"""The routes of large products. torch multiplies in bfloat16 on any CPU, if slowly, so these run everywhere."""

import itertools

import numpy as np
import pytest
import torch

from rismp_torch import InputError, estimate, simulate
from rismp_torch.numerics import planes, products  # noqa: F401 (it defines the compiled step's product)
from rismp_torch.numerics.tensors import tracing
from rismp_torch.receivers import BAMP
from tests.support import CPU, SMALL


def operands():
    return torch.randn(2, 3, 100, 100, dtype=torch.complex64, generator=torch.Generator().manual_seed(0))


def error(found, exact):
    return ((found - exact).norm() / exact.norm()).item() ** 2


LAYOUTS = {
    "rows": lambda z: z,
    "adjoint": lambda z: z.mH.resolve_conj().contiguous().mH,
    "columns": lambda z: z.mT.contiguous().mT,
    "conjugate": lambda z: z.conj().resolve_conj().conj(),
    "slice": lambda z: z.repeat(1, 2, 2)[:, : z.shape[1], : z.shape[2]],
    "shared": lambda z: z[:1].expand_as(z),
}


@pytest.mark.parametrize(("name", "least", "most"), [("onednn", 0, 1e-12), ("bfloat16", 1e-6, 1e-5)])
def test_a_product_does_not_depend_on_how_its_operands_lie_in_memory(monkeypatch, name, least, most):
    monkeypatch.setenv("RISMP_PRODUCT", name)
    a, b = operands()
    for left, right in itertools.product(LAYOUTS.values(), repeat=2):
        pair = left(a[:, :85]), right(b[..., :70])
        exact = torch.from_numpy(np.matmul(*(each.resolve_conj().numpy().astype(complex) for each in pair)))
        with products.rounding(True):
            assert least < error(products.product(*pair, rough=True), exact) < most


def test_a_compiled_steps_rounding_is_45_db_down_and_its_gram_matrix_exact(monkeypatch):
    monkeypatch.setenv("RISMP_PRODUCT", "bfloat16")
    a, b = operands()
    with products.rounding(True), tracing():
        assert 1e-6 < error(products.product(a.mH, b, rough=True), a.mH @ b) < 10**-4.5
        assert error(products.gram_matrix(a), a.mH @ a) < 1e-12


def test_only_a_rough_product_in_single_precision_is_rounded_and_only_where_allowed(monkeypatch):
    for name, allowed, rough, dtype in itertools.product(
        ("plain", "onednn", "bfloat16"), (False, True), (False, True), (torch.complex64, torch.complex128)
    ):
        monkeypatch.setenv("RISMP_PRODUCT", name)
        a, b = operands().to(dtype)
        with products.rounding(allowed):
            is_rounded = error(products.product(a, b, rough), a @ b) > 1e-9
        assert is_rounded == (name == "bfloat16" and allowed and rough and dtype == torch.complex64)
    monkeypatch.setenv("RISMP_PRODUCT", "fast")
    with pytest.raises(InputError, match="RISMP_PRODUCT must be one of"):
        products.routes(CPU)


def test_onednn_is_left_out_where_it_rounds(monkeypatch):
    monkeypatch.setattr(products, "_through_onednn", products._in_bfloat16)
    monkeypatch.setattr(products, "_onednn_is_exact", products._onednn_is_exact.__wrapped__)
    for name in ("onednn", "bfloat16"):
        monkeypatch.setenv("RISMP_PRODUCT", name)
        assert products.routes(CPU)[0] == "plain"


@pytest.fixture
def rounded_frames(monkeypatch):
    """Gives small products the routes too, and lists the batch size of each that is rounded."""
    sizes, multiply = [], products._in_bfloat16
    monkeypatch.setattr(products, "_SMALLEST", 0)
    monkeypatch.setattr(products, "_in_bfloat16", lambda a, b: sizes.append(len(a)) or multiply(a, b))
    return sizes


def test_only_noisy_frames_are_rounded_whatever_else_is_in_the_batch(monkeypatch, rounded_frames):
    monkeypatch.setenv("RISMP_PRODUCT", "bfloat16")
    clean, noisy = (simulate(system=SMALL, snr_db=snr_db, trials=1).observed for snr_db in (60, 15))
    both = clean | {name: torch.cat([clean[name], noisy[name]]) for name in ("y", "noise_var")}
    alone = estimate(**clean, algorithm=BAMP(max_iterations=4))
    assert not rounded_frames
    together = estimate(**both, algorithm=BAMP(max_iterations=4))
    assert set(rounded_frames) == {1}
    assert error(together.h_b[0], alone.h_b[0]) < 1e-10


@pytest.mark.parametrize("algorithm", ["bamp", "butamp", "bvamp"])
@pytest.mark.slow
def test_rounding_costs_neither_accuracy_nor_many_steps(monkeypatch, rounded_frames, algorithm):
    frames, found = simulate(system=SMALL, snr_db=20, trials=12), []
    for name in ("plain", "bfloat16"):
        assert not rounded_frames
        monkeypatch.setenv("RISMP_PRODUCT", name)
        found.append(estimate(**frames.observed, algorithm=algorithm))
    assert rounded_frames

    def loss(trials):
        plain, rough = (frames[trials].score(each.mapped(lambda _, value: value[trials])) for each in found)
        return [rough[key] - plain[key] for key in ("nmse_x_db", "nmse_hb_db", "nmse_hr_db")]

    assert found[1].iterations.sum() <= 1.15 * found[0].iterations.sum()
    assert np.median([loss(slice(trial, trial + 1)) for trial in range(12)], 0).max() < 0.25
    # At this size BAMP creeps, and where a frame stops moves its errors by a tenth of a dB or two.
    assert max(loss(slice(None))) < 0.25
