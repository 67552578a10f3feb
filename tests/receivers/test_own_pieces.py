"""What a user brings is honoured: states, priors, channels, detectors and keys."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pytest
import torch

import rismp_torch
from rismp_torch import InputError
from rismp_torch.priors import BernoulliGaussian, Constellation, Gaussian, Message, SideInformation
from rismp_torch.problem.normalise import normalise
from rismp_torch.receivers import ScheduledEM
from rismp_torch.receivers.loop import run_stage
from rismp_torch.receivers.stage import Stage, State
from rismp_torch.scenario import Channel
from tests.support import CPU, DENSE, SMALL, TINY, experiment, nmse_db


class Pair(NamedTuple):
    first: torch.Tensor
    second: torch.Tensor


@dataclass(frozen=True)
class Nested(State):
    steps_left: torch.Tensor
    table: torch.Tensor
    shared: torch.Tensor
    parts: list
    named: dict
    pair: Pair
    history: list


def test_a_state_of_any_nesting_follows_its_frames():
    point = experiment(system=TINY)
    problem = normalise(point.observe(point.scenario.draw(range(3), CPU)))

    def enter(problem, previous):
        own, one = problem.y[:, 0, :2], torch.ones_like(problem.noise_var)
        steps = torch.tensor([3.0, 1.0, 2.0])[: len(own)]
        return Nested(one, one, steps, own, torch.eye(3), [own, 7], {"y": own[:, None]}, Pair(own, own[:, 0]), [])

    def step(problem, state, control):
        for own in (state.table, state.parts[0], state.named["y"][:, 0], state.pair.first):
            assert torch.equal(own, problem.y[:, 0, :2])
        assert torch.equal(state.shared, torch.eye(3))
        left = state.steps_left - 1
        return replace(state, steps_left=left, change=left[:, None, None], history=[*state.history, left])

    outcome = run_stage(Stage(enter, step, 9, 0, epsilon=0.5), problem, None)
    assert outcome.iterations.tolist() == [3, 1, 2]
    assert torch.equal(outcome.state.pair.second, problem.y[:, 0, 0])
    assert torch.stack(outcome.state.history).T.tolist() == [[2, 1, 0], [0, 0, 0], [1, 0, 0]]


SCHEDULES = {
    "bvamp": TINY,
    "bamp": TINY,
    "scheduled_em": DENSE,
    "short": DENSE | {"elements": 64},
    "path_em": DENSE | {"ris_shape": (2, 4)},
}


def simulate(kind, **keys):
    frames = rismp_torch.simulate(system=SCHEDULES[kind], channel="rayleigh", **{"trials": 2, "signal": "qpsk"} | keys)
    data = np.setdiff1d(np.arange(frames.x.shape[-1]), frames.observed["pilot_slots"])
    return frames, frames.observed | {"algorithm": kind.replace("short", "scheduled_em")}, data


@pytest.mark.parametrize("kind", SCHEDULES)
@pytest.mark.slow
def test_side_information_on_the_symbols_is_used(kind):
    frames, given, data = simulate(kind, snr_db=0)
    hint = SideInformation(Constellation("qpsk"), Message(torch.tensor(100.0), 100 * frames.x[..., data]))
    plain, hinted = rismp_torch.estimate(**given), rismp_torch.estimate(**given | {"signal": hint})
    assert rismp_torch.score(frames, plain)["ber"] > 0.02
    assert rismp_torch.score(frames, hinted)["ber"] == 0
    assert nmse_db(hinted.x, frames.x).max() < -15
    with pytest.raises(InputError, match="SideInformation covers"):
        rismp_torch.estimate(**given | {"signal": SideInformation(Gaussian(), Message(torch.ones(1), frames.x))})


@pytest.mark.parametrize("kind", SCHEDULES)
@pytest.mark.slow
def test_a_symbol_prior_learns_from_the_data_alone(kind):
    (frames, given, data), seen = simulate(kind, signal="gaussian", trials=1), []

    class Counting(Gaussian):
        def learn(self, message):
            seen.append((self.variance.item(), message.weighted_mean.shape))
            return Counting(self.variance * 1.001)

    rismp_torch.estimate(**given | {"signal": Counting()})
    assert {shape for _, shape in seen} == {frames.x[..., data].shape}
    assert max(variance for variance, _ in seen) > 1.001


@pytest.mark.slow
def test_priors_with_a_value_for_each_frame_follow_the_frames_that_are_received_again():
    frames = rismp_torch.simulate(system=SMALL, signal="16qam", snr_db=28, trials=3)
    scale, prior = torch.tensor([1, 1.5, 1])[:, None, None], BernoulliGaussian(torch.tensor([0.2, 0.21, 0.19]))
    given = frames.observed | {"y": frames.y * scale, "pilots": frames.observed["pilots"] * scale, "noise_var": None}
    assert rismp_torch.score(frames, rismp_torch.estimate(**given | {"prior": prior}))["ber"] < 1e-3
    with pytest.raises(InputError, match="values for 2 frames, but there are 3"):
        rismp_torch.estimate(**given | {"prior": BernoulliGaussian(torch.tensor([0.2, 0.2]))})
    wide = rismp_torch.simulate(system=TINY | {"subcarriers": 2}, channel="multipath", trials=3)
    assert rismp_torch.estimate(**wide.observed | {"prior": prior}).h_b.shape == wide.h_b.shape


class DenseThenSparse(Channel):
    def draw(self, sizes, rng, trial, real):
        h_b = BernoulliGaussian(0.1).sample((sizes.elements, sizes.users), rng)
        return Gaussian().sample((sizes.antennas, sizes.elements), rng), h_b

    def densities(self, sizes):
        return None, 0.1


def test_one_hops_density_says_nothing_of_the_other():
    point = experiment(channel={"name": f"{__name__}:DenseThenSparse"})
    problem = normalise(point.observe(point.scenario.draw([0], CPU)))
    assert problem.h_b_prior.density.item() == pytest.approx(0.1)
    assert problem.h_r_prior.density.item() > 0.9


@pytest.mark.parametrize("kind", ["scheduled_em", "short"])
def test_a_replaced_detector_is_the_one_that_runs(kind):
    class Refusing(torch.nn.Module):
        def forward(self, *arguments):
            raise LookupError

    receiver = ScheduledEM()
    receiver.detector = Refusing()
    with pytest.raises(LookupError):
        rismp_torch.estimate(**simulate(kind)[1] | {"algorithm": receiver})


def test_a_key_set_to_its_default_is_set(tmp_path):
    system = {"antennas": 4, "elements": 4, "users": 2, "known_rows": 0, "phase_blocks": 8, "block_pilots": 2}
    (tmp_path / "experiment").mkdir()
    (tmp_path / "long.yaml").write_text("# @package _global_\nsystem:\n  slots: 200\n")
    (tmp_path / "experiment" / "mine.yaml").write_text("# @package _global_\ndefaults:\n  - /long\n")

    def slots(more, **keys):
        return rismp_torch.simulate(system=system | more, trials=1, **keys).y.shape[-1]

    assert (slots({}), slots({"slots": 200}), slots({}, experiment="mine", config_dir=tmp_path)) == (16, 200, 200)
    with pytest.raises(InputError, match=r"system\.pilots=100 contradicts"):
        slots({"pilots": 100})
