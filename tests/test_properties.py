"""Over shapes, scales and batch layouts, every result is finite or a clear error."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings, strategies as st

import rismp_torch
from rismp_torch import InputError
from rismp_torch.receivers import BUTAMP, Unrolled, support
from rismp_torch.receivers.registry import RECEIVERS, make_receiver
from tests.support import normal

EDGES = ("none", "one user", "all pilots", "all rows known", "silent user", "zero y", "no noise", "element off")


@st.composite
def problems(draw, blocks, on_a_grid):
    rng, edge = np.random.default_rng(draw(st.integers(0, 99))), draw(st.sampled_from(EDGES))
    antennas, elements = draw(st.integers(1, 9)), draw(st.integers(1, 7))
    users = 1 if edge == "one user" else draw(st.integers(1, 5))
    count = draw(blocks)
    slots = count * draw(st.integers(1, 8))
    pilots = slots if edge == "all pilots" else draw(st.integers(1, slots))
    known = antennas if edge == "all rows known" else draw(st.integers(int(count == 1), antennas))
    if on_a_grid:
        slots = max(slots, count * users)
        pilots, known = max(pilots, count * users), 0
    batch, real = draw(st.sampled_from([(), (2,), (2, 1)])), draw(st.booleans())

    def values(*shape):
        return rng.standard_normal(shape) if real else normal(rng, *shape)

    h_r, h_b = (
        values(*shape) * 10.0 ** draw(st.integers(-12, 12))
        for shape in ((antennas, elements), (*batch, elements, users))
    )
    x, phases = values(users, slots), values(count, elements)
    h_b[..., 0] *= edge != "silent user"
    phases[:, 1:2] *= edge != "element off"
    clean = np.einsum("kn,nt,...nm,mt->...kt", h_r, np.repeat(phases.T, slots // count, 1), h_b, x)
    noise_var = np.mean(abs(clean) ** 2) * 10 ** (-draw(st.integers(-10, 60)) / 10) * (edge != "no noise")
    pilot_slots = rng.permutation(slots)[:pilots]
    return {
        "y": (clean + values(*clean.shape) * noise_var**0.5) * (edge != "zero y"),
        "pilots": x[:, pilot_slots],
        "phases": phases,
        "known_rows": h_r[:known],
        "pilot_slots": pilot_slots,
        "noise_var": draw(st.sampled_from([noise_var, None])),
        "density": draw(st.sampled_from([None, 0.3, 1])),
        "prior": draw(st.sampled_from(["sparse", "mixture"])),
        "signal": draw(st.sampled_from(["gaussian", "bpsk", "qpsk", "16qam"])),
    }


ONE_SETTING = ("bvamp", "butamp", "bamp", "bigamp_ls", "unrolled")
ON_A_GRID = ("omp", "ds_omp", "polar_omp", "sbl", "parafac_als")


def receiver(name):
    if name == "unrolled":
        return Unrolled(BUTAMP(), 3)
    caps = {
        "path_em": {"max_iterations": 3, "restarts": 1, "max_paths": 3},
        "omp": {"max_atoms": 4},
        "polar_omp": {"max_atoms": 4},
        "sbl": {"rounds": 4},
        "ds_omp": {},
        "ls": {},
    }
    return make_receiver(name, caps.get(name, {"max_iterations": 12}))


SLOW = ("path_em", "scheduled_em", "cascade_ls", "cascade_lmmse", "krf")
ANY_PILOTS = [name for name in (*RECEIVERS, "unrolled") if name != "three_phase"]


@pytest.mark.parametrize(
    "algorithm", [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in ANY_PILOTS]
)
@settings(max_examples=30)
@given(data=st.data())
def test_every_result_is_finite(algorithm, data):
    chosen = receiver(algorithm)
    blocks = st.integers(1 + (support(chosen)["one_setting"] == "refuses"), 1 if algorithm in ONE_SETTING else 4)
    arguments = data.draw(problems(blocks, on_a_grid=algorithm in ON_A_GRID))
    if chosen.uses_shape:
        arguments |= {"ris_shape": arguments["phases"].shape[-1], "bs_shape": arguments["y"].shape[-2]}
    found = rismp_torch.estimate(**arguments, algorithm=chosen).mapped(lambda _, value: value.detach())
    y, pilots = arguments["y"], arguments["pilots"]
    assert found.x.shape == (*y.shape[:-2], len(pilots), y.shape[-1])
    np.testing.assert_allclose(found.x[..., arguments["pilot_slots"]].reshape(-1, *pilots.shape)[0], pilots, rtol=1e-4)
    for name, value in found.arrays().items():
        assert value.isfinite().all(), name
        assert not name.endswith("_var") or (value >= 0).all(), name


@settings(max_examples=150)
@given(shapes=st.tuples(*[st.lists(st.integers(0, 3), max_size=3)] * 4))
def test_any_shapes_give_a_result_or_one_line(shapes):
    rng = np.random.default_rng(0)
    try:
        found = rismp_torch.estimate(*(normal(rng, *shape) for shape in shapes), algorithm="ls")
    except InputError as error:
        found = str(error)
    if isinstance(found, str):
        assert "\n" not in found
        assert any(name in found for name in ("y ", "pilots", "phases", "known_rows"))
    else:
        assert torch.isfinite(found.x).all()
