"""A frame's result does not depend on the frames beside it."""

import pytest
import torch
from hypothesis import given, settings, strategies as st

import rismp_torch
from rismp_torch.receivers.features import REFUSES, support
from rismp_torch.receivers.registry import RECEIVERS, make_receiver

pytestmark = pytest.mark.filterwarnings("ignore::rismp_torch.SetupWarning")

SCHEDULE = {"ris_shape": (2, 4), "bs_shape": (4,), "users": 2, "phase_blocks": 16, "block_pilots": 3, "block_slots": 4}
ONE_SETTING = {"antennas": 24, "elements": 4, "users": 4, "known_rows": 16, "slots": 40, "pilots": 16}
THREE_PHASE = {"antennas": 4, "elements": 8, "users": 2, "protocol": "three_phase", "pilots": 24, "direct_path_db": 0}
SPOILERS = {
    "none": lambda y: y,
    "weak": lambda y: 1e-6 * y,
    "offset": lambda y: y + y.abs().mean(),
    "lost slot": lambda y: y * (torch.arange(y.shape[-1]) != 5),
    "shuffled": lambda y: y.flip(-1),
}


def check(name, seed, snrs_db, spoilers):
    has_schedule = support(make_receiver(name, {}))["schedule"] is not REFUSES
    system = THREE_PHASE if name == "three_phase" else SCHEDULE if has_schedule else ONE_SETTING
    keys = {"system": system, "trials": 1, "learn": True, "device": "cpu", "precision": "complex128"}
    keys["channel"] = {"name": "multipath", "bs_paths": 2, "user_paths": 2} if system is SCHEDULE else "rayleigh"
    links = [rismp_torch.simulate(**keys, seed=seed + place, snr_db=snr).observed for place, snr in enumerate(snrs_db)]
    links = [link | {"y": SPOILERS[kind](link["y"])} for link, kind in zip(links, spoilers, strict=True)]
    arrays = {"y", "pilots", "phases", "known_rows"} & {key for key in links[0] if links[0][key] is not None}
    batch = links[0] | {key: torch.cat([link[key] for link in links]) for key in arrays}
    together = rismp_torch.estimate(**batch, algorithm=name)
    for place, link in enumerate(links):
        alone = rismp_torch.estimate(**link, algorithm=name)
        assert (together.h_eff[place] - alone.h_eff[0]).norm() <= 1e-3 * alone.h_eff.norm()
        assert together.status[place] == alone.status[0]
        assert {fault for fault, frames in (together.fitted or {}).items() if frames[place]} == set(alone.fitted or ())


@pytest.mark.parametrize("name", ["bvamp", "scheduled_em", "cascade_lmmse"])
@pytest.mark.slow
def test_a_clean_frame_beside_a_faulty_one(name):
    check(name, 0, (10, 25), ("none", "offset"))


@pytest.mark.slow
@pytest.mark.parametrize("name", RECEIVERS)
@settings(max_examples=3, deadline=None, derandomize=True, database=None, phases=["generate"])
@given(
    seed=st.integers(0, 1000),
    snrs_db=st.permutations([-5, 10, 30]),
    spoilers=st.permutations(list(SPOILERS)),
)
def test_any_frame_beside_any_others(name, seed, snrs_db, spoilers):
    check(name, seed, snrs_db, spoilers[:3])
