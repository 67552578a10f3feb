"""The routes of large products. Their rounding is imitated, so these run on any CPU."""

import itertools
import threading

import numpy as np
import pytest
import torch

from rismp_torch import InputError, estimate, simulate
from rismp_torch.numerics import guard, products, real_products

SYSTEM = {"antennas": 160, "slots": 64, "elements": 64, "users": 32, "pilots": 32, "known_rows": 48}
CPU = torch.device("cpu")


def rounded(z, bits):
    mantissa, exponent = torch.frexp(torch.view_as_real(z.resolve_conj()))
    return torch.view_as_complex(torch.ldexp((mantissa * 2**bits).round() / 2**bits, exponent).contiguous())


IMITATED = {
    "tf32": lambda a, b: rounded(a, 11) @ rounded(b, 11),
    "bfloat16": lambda a, b: rounded(rounded(a, 8) @ rounded(b, 8), 8),
}


def operands():
    return torch.randn(2, 3, 90, 90, dtype=torch.complex64, generator=torch.Generator().manual_seed(0))


def error(found, exact):
    return ((found - exact).norm() / exact.norm()).item() ** 2


@pytest.mark.parametrize("adjoints", [(False, False), (True, False), (False, True), (True, True)])
def test_each_route_errs_by_what_it_declares(adjoints):
    a, b = (each.mH if adjoint else each for each, adjoint in zip(operands(), adjoints, strict=True))
    for name, multiply in (("bfloat16", products.ROUTES["bfloat16"][0]), ("tf32", IMITATED["tf32"])):
        assert 0.2 < error(multiply(a, b), a @ b) / products.ROUTES[name][1] < 1


LAYOUTS = {
    "rows": lambda z: z,
    "adjoint": lambda z: z.mH.resolve_conj().contiguous().mH,
    "columns": lambda z: z.mT.contiguous().mT,
    "conjugate": lambda z: z.conj().resolve_conj().conj(),
    "slice": lambda z: z.repeat(1, 2, 2)[:, : z.shape[1], : z.shape[2]],
    "shared": lambda z: z[:1].expand_as(z),
}


@pytest.mark.parametrize(("name", "allowed"), [("onednn", 1e-12), ("bfloat16", 1e-5)])
def test_a_product_does_not_depend_on_how_its_operands_lie_in_memory(name, allowed):
    a, b = operands()
    for left, right in itertools.product(LAYOUTS.values(), repeat=2):
        pair = left(a[:, :85]), right(b[..., :70])
        exact = torch.from_numpy(np.matmul(*(each.resolve_conj().numpy().astype(complex) for each in pair)))
        with products.taking(name), products.rough_in([True] * 3):
            assert error(products.product(*pair), exact) < allowed


def test_an_adjoint_is_rounded_alike_in_any_batch():
    (a, b), found = operands(), []
    for frames in ([True, True, True], [False, True, False]):
        with products.taking("bfloat16"), products.rough_in(frames):
            found.append(products.product(a.mH, b)[1])
    assert error(*found) < 1e-8


def test_onednn_is_left_out_where_it_rounds(monkeypatch):
    monkeypatch.setattr(products, "_through_onednn", IMITATED["bfloat16"])
    monkeypatch.setattr(products, "_onednn_is_exact", products._onednn_is_exact.__wrapped__)
    for name in ("onednn", "bfloat16"):
        with products.taking(name):
            assert products.exact_route(CPU) == "plain"


def test_an_operand_is_converted_again_only_once_it_has_changed(monkeypatch):
    (a, b), converted, calls, convert = operands(), real_products.Converted(), [], real_products._in_blocks
    monkeypatch.setattr(real_products, "_in_blocks", lambda *each: calls.append(1) or convert(*each))
    for changes, count in ((False, 1), (False, 1), (True, 2)):
        b = b.mul_(2) if changes else b[:]
        with products.taking("bfloat16"), products.rough_in([True] * 3, converted):
            assert 1e-9 < error(products.product(a, b), a @ b) < 1e-5
        assert len(calls) == count


def test_only_the_frames_that_ask_are_rounded():
    a, b = operands()
    with products.taking("bfloat16"), products.rough_in([False, True, False]):
        found = products.product(a, b)
    assert [error(*pair) > 1e-9 for pair in zip(found, a @ b, strict=True)] == [False, True, False]


@pytest.mark.parametrize("algorithm", ["bamp", "butamp"])
@pytest.mark.parametrize(
    ("name", "snr_db", "rounds"), [("bfloat16", 20, True), ("tf32", 30, True), ("bfloat16", 60, None)]
)
@pytest.mark.slow
def test_rounding_costs_neither_accuracy_nor_many_steps(monkeypatch, algorithm, name, snr_db, rounds):
    calls = []
    monkeypatch.setattr(products, "_SMALLEST", 0)
    monkeypatch.setitem(
        products.ROUTES, name, (lambda a, b: calls.append(1) or IMITATED[name](a, b), products.ROUTES[name][1])
    )
    frames, found = simulate(system=SYSTEM, snr_db=snr_db, trials=12), []
    for each in ("plain", name):
        assert not calls
        monkeypatch.setenv("RISMP_PRODUCT", each)
        found.append(estimate(**frames.observed, algorithm=algorithm))
    assert calls or not rounds

    def loss(trials):
        plain, rough = (frames[trials].score(each.mapped(lambda _, value: value[trials])) for each in found)
        return [rough[key] - plain[key] for key in ("nmse_x_db", "nmse_hb_db", "nmse_hr_db")]

    assert found[1].iterations.sum() <= 1.15 * found[0].iterations.sum()
    assert np.median([loss(slice(trial, trial + 1)) for trial in range(12)], 0).max() < 0.25
    # At this size BAMP creeps, and where a frame stops moves its errors by a tenth of a dB or two. At 60 dB a frame or
    # two never settle, and even the order of an exact sum moves the mean by a dB.
    assert snr_db == 60 or max(loss(slice(None))) < 0.25


def test_double_precision_and_the_names_of_full_precision_round_nothing(monkeypatch):
    monkeypatch.setenv("RISMP_PRODUCT", "tf32")
    assert products.rounding(operands()) > 0 == products.rounding(operands().to(torch.complex128))
    for name in ("plain", "onednn"):
        monkeypatch.setenv("RISMP_PRODUCT", name)
        assert products.rounding(operands()) == 0
    monkeypatch.setenv("RISMP_PRODUCT", "fast")
    with pytest.raises(InputError, match="RISMP_PRODUCT must be one of"):
        products.route(CPU)


def test_another_threads_product_waits_while_tf32_is_allowed(monkeypatch):
    def multiply():
        with guard.guarded(CPU):
            torch.ones(2, 2) @ torch.ones(2, 2)
            seen.append(torch.backends.cuda.matmul.fp32_precision)

    monkeypatch.setattr(guard, "is_accelerator", lambda _: True)
    monkeypatch.setattr(guard, "check_device", lambda *_: None)
    seen, before = [], torch.backends.cuda.matmul.fp32_precision
    with guard.guarded(CPU), guard.allowing_tf32():
        (other := threading.Thread(target=multiply)).start()
        other.join(0.2)
        seen.append(torch.backends.cuda.matmul.fp32_precision)
    other.join()
    assert seen == ["tf32", before]
