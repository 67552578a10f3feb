"""rismp_torch.estimate: batches, scales, and bad arguments."""

import numpy as np
import pytest
import torch

import rismp_torch
from rismp_torch import InputError, Status
from tests.support import CPU, SMALL, TINY, experiment, frames, nmse_db, normal


@pytest.mark.parametrize("algorithm", ["bvamp", "butamp", "bamp"])
@pytest.mark.slow
def test_a_frame_does_not_depend_on_its_neighbours_or_its_scale(algorithm):
    truth, arguments = frames(3)
    alone = {name: value if name == "pilot_slots" else value[0] for name, value in arguments.items()}
    beside_noise = arguments["y"].clone()
    beside_noise[1:] = torch.from_numpy(normal(np.random.default_rng(0), 2, 160, 64)) * 100

    def errors(arguments, scale=1.0):
        found = rismp_torch.estimate(**arguments, density=0.2, algorithm=algorithm)
        x, h_b, h_r = (each if each.ndim == 2 else each[0] for each in (found.x, found.h_b, found.h_r))
        return [nmse_db(x, truth.x[0]), nmse_db(h_b / scale, truth.h_b[0]), nmse_db(h_r, truth.h_r[0])]

    expected = pytest.approx(errors(alone), abs=0.2)
    assert errors(arguments | {"y": beside_noise}) == expected
    assert errors(alone | {"y": alone["y"] * 1e-10, "noise_var": alone["noise_var"] * 1e-20}, 1e-10) == expected


def test_batch_axes_broadcast_and_numpy_is_taken_unchanged():
    truth, arguments = frames(1)
    y = np.broadcast_to(truth.y[0].numpy(), (2, 3, 160, 64))
    rows = arguments["known_rows"][0].numpy().astype(np.complex64)
    kept = rows.copy()
    found = rismp_torch.estimate(
        y, arguments["pilots"][0].numpy(), truth.phases[0, 0].numpy(), rows, precision="complex128"
    )
    assert (found.x.shape, found.h_r.shape, found.status.shape) == ((2, 3, 32, 64), (2, 3, 160, 64), (2, 3))
    assert found.x.dtype == torch.complex128
    assert (found.status == Status.CONVERGED).all()
    assert (nmse_db(found.x[..., :32], truth.x[0, :, :32]) < -120).all()
    assert (rows == kept).all()


def test_pilots_may_sit_anywhere():
    _, arguments = frames(1, signal="qpsk")
    order = np.random.default_rng(0).permutation(64)
    moved = arguments | {"y": arguments["y"][..., order], "pilot_slots": np.argsort(order)[:32]}
    first, second = (rismp_torch.estimate(**each, signal="qpsk") for each in (arguments, moved))
    assert nmse_db(second.x, first.x[..., order]) < -40
    assert ((second.llr < 0) == (first.llr[:, :, order[order >= 32] - 32] < 0)).all()


def test_the_callback_sees_every_iteration():
    seen = []
    found = rismp_torch.estimate(**frames(2)[1], callback=lambda progress: seen.extend(progress.frames))
    assert np.bincount(seen).tolist() == found.iterations.tolist()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda a: {"y": a["y"].mT[:, :, :6]}, "pilots has 8 slots, but y has only 6.*transposed"),
        (lambda a: {"known_rows": a["known_rows"].mT}, "known_rows has 12 columns.*transposed"),
        (lambda a: {"y": a["y"][0, 0, 0]}, "y must have shape"),
        (lambda a: {"y": a["y"] * torch.nan}, "y has non-finite values"),
        (lambda a: {"phases": a["phases"] * torch.inf}, "phases has non-finite values"),
        (lambda a: {"phases": a["phases"].expand(-1, 3, -1)}, "phases has 3 settings"),
        (lambda a: {"pilots": a["pilots"][[0, 0, 1]]}, "the batch of pilots"),
        (lambda a: {"pilots": 0 * a["pilots"]}, "pilots is all zero"),
        (lambda a: {"pilots": "abc"}, "pilots must be an array of numbers"),
        (lambda a: {"pilot_slots": range(9, 17)}, "pilot_slots must be whole numbers from 0 to 15"),
        (lambda a: {"pilot_slots": [0] * 8}, "pilot_slots names a slot twice"),
        (lambda a: {"noise_var": -1}, "noise_var must not be negative"),
        (lambda a: {"density": 1.5}, "density must be"),
        (lambda a: {"signal": "7psk"}, "signal must be one of"),
        (lambda a: {"algorithm": "gamp"}, "algorithm must be one of"),
        (lambda a: {"precision": "half"}, "precision must be"),
        (lambda a: {"algorithm": "bamp", "known_rows": None}, "BAMP needs known_rows"),
        (lambda a: {"phases": torch.ones(3_000_000), "known_rows": None}, "above the limit of 262,144 elements"),
        (lambda a: {"phases": torch.ones(260_000), "known_rows": None}, r"would need about [\d,.]+ GB"),
        (lambda a: {"noise_var": 1e9}, "times the power of y"),
    ],
)
def test_bad_arguments_are_named(change, message):
    _, arguments = frames(system=TINY)
    with pytest.raises(InputError, match=message):
        rismp_torch.estimate(**arguments | change(arguments))


def test_trained_rows_go_from_one_function_to_the_other():
    point = experiment(system=SMALL)
    truth = point.scenario.draw([0], CPU)
    training = point.scenario.draw_training([0], truth, 16, 32)
    rows, var = rismp_torch.estimate_known_rows(training.y, training.x, training.phases)
    found = rismp_torch.estimate(truth.y, truth.x[..., :32], truth.phases, rows, known_rows_var=var)
    assert nmse_db(found.x[..., 32:], truth.x[..., 32:]) < -18
