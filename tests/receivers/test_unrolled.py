"""Unrolled receivers: their gradients, and what makes them torch modules."""

import pickle

import pytest
import torch
from torch.func import functional_call

import rismp_torch
from rismp_torch import InputError, SetupWarning, Status
from rismp_torch.numerics.linalg import eigh
from rismp_torch.priors import Belief, Prior
from rismp_torch.receivers import BAMP, BUTAMP, BVAMP, BiGAMPLS, LeastSquares, ParafacLS, PathEM, ScheduledEM, Unrolled
from tests.support import SMALL, TINY, nmse_db

ONE_SETTING = {"antennas": 8, "slots": 6, "elements": 4, "users": 3, "pilots": 4, "known_rows": 5}
SCHEDULE = {"antennas": 3, "elements": 2, "users": 2, "phase_blocks": 4, "block_pilots": 2, "block_slots": 3}
SCHEDULE |= {"known_rows": 0}
CASES = {
    "bamp": (BAMP, {"system": ONE_SETTING}),
    "butamp": (BUTAMP, {"system": ONE_SETTING, "learn": True}),
    "bvamp": (BVAMP, {"system": ONE_SETTING}),
    "bvamp, searching": (BVAMP, {"system": ONE_SETTING | {"pilots": 2}, "signal": "qpsk", "prior": "mixture"}),
    "scheduled_em": (ScheduledEM, {"system": SCHEDULE | {"pilot_kind": "orthogonal"}, "signal": "qpsk"}),
    "scheduled_em, short": (ScheduledEM, {"system": SCHEDULE | {"elements": 8, "direct_path_db": 0}}),
}


class Shrinking(Prior):
    """A denoiser with weights of its own."""

    def __init__(self):
        super().__init__()
        self.network = torch.nn.Linear(1, 1)

    def forward(self, message):
        var = (message.precision + 1).reciprocal().expand(message.weighted_mean.shape)
        gain = 1 + 0.1 * torch.tanh(self.network(var[..., None].to(self.network.weight.dtype))[..., 0]).to(var.dtype)
        return Belief(gain * var * message.weighted_mean, var)


class Estimating(torch.nn.Module):
    def __init__(self, model, observed):
        super().__init__()
        self.model, self.observed = model, observed

    def forward(self, y):
        found = rismp_torch.estimate(**self.observed | {"y": y}, algorithm=self.model)
        assert found.status < Status.DIVERGED
        return found.x, found.cascade, found.predicted_nmse("cascade")


def simulate(system=TINY, **keys):
    return rismp_torch.simulate(**{"system": system, "channel": {"name": "sparse", "density": 0.7}, "trials": 2} | keys)


@pytest.mark.parametrize("case", CASES)
def test_gradients_match_finite_differences(case):
    receiver, keys = CASES[case]
    frames = simulate(**keys, trials=1, snr_db=10, precision="complex128")
    module = Estimating(Unrolled(receiver(), (2, 2)).double(), frames.observed)
    names, values = zip(*module.named_parameters(), strict=True)

    def run(y, table):
        return functional_call(module, dict(zip(names, table, strict=True)), y)

    inputs = frames.y.clone().requires_grad_(), torch.stack(values).detach().add(0.01).requires_grad_()
    assert torch.autograd.gradcheck(run, inputs, atol=1e-5, fast_mode=True)


def test_the_gradient_of_eigh_is_right_at_a_low_rank():
    def ridge(tall):
        values, vectors = eigh(tall @ tall.mH)
        return (vectors / (values[:, None] + 1)) @ vectors.mH

    tall = torch.randn(1, 5, 2, dtype=torch.complex128, generator=torch.Generator().manual_seed(0))
    assert torch.autograd.gradcheck(ridge, tall.requires_grad_())


@pytest.mark.parametrize("receiver", [BAMP, BUTAMP])
def test_untrained_it_is_the_receiver_at_that_cap(receiver, monkeypatch):
    monkeypatch.setenv("RISMP_PRODUCT", "plain")  # An unrolled receiver rounds nothing.
    observed, settings = simulate(SMALL, trials=6).observed, {"adaptive": False, "inner_adaptive": False}
    found = rismp_torch.estimate(**observed, algorithm=Unrolled(receiver(**settings), 4))
    plain = receiver(**settings, max_iterations=4)
    plain.linear_start = None  # An unrolled receiver starts from the priors.
    capped = rismp_torch.estimate(**observed, algorithm=plain)
    # A frame that diverges returns its best state, unless it is unrolled.
    sound = capped.status != Status.DIVERGED
    assert found.iterations[sound].tolist() == [8] * max(sound.sum(), 2)
    assert nmse_db(found.h_b.detach()[sound], capped.h_b[sound]).max() < -80
    assert found.h_b.requires_grad
    assert not capped.h_b.requires_grad


@pytest.mark.parametrize("receiver", [BAMP, BUTAMP, BVAMP])
def test_gradients_reach_a_priors_own_weights(receiver):
    frames, prior, model = simulate(), Shrinking(), Unrolled(receiver(), 2)
    found = rismp_torch.estimate(**frames.observed | {"prior": prior}, algorithm=model)
    (found.h_r - frames.h_r).abs().square().sum().backward()
    assert all(each.grad.isfinite().all() for each in (*model.parameters(), *prior.parameters()))
    assert prior.network.weight.grad.any()
    with torch.no_grad():
        assert not rismp_torch.estimate(**frames.observed | {"prior": prior}, algorithm=model).x.requires_grad


def test_a_trainable_prior_that_cannot_be_trained_is_warned_of():
    with pytest.warns(SetupWarning, match="Shrinking has trainable parameters, but BVAMP"):
        found = rismp_torch.estimate(**simulate().observed | {"prior": Shrinking()})
    assert not found.x.requires_grad


def test_a_frame_that_blows_up_leaves_the_gradient_of_the_others():
    class Overflowing(Shrinking):
        def __init__(self, gains):
            super().__init__()
            self.register_buffer("gains", torch.tensor(gains).view(-1, 1, 1))
            torch.nn.init.ones_(self.network.weight)
            torch.nn.init.ones_(self.network.bias)

        def forward(self, message):
            belief = super().forward(message)
            return Belief(belief.mean * self.gains * self.gains, belief.var)

    frames = simulate()

    def gradients(gains, trials):
        model, prior = Unrolled(BAMP(), 3), Overflowing(gains)
        arrays = {name: value[trials] for name, value in frames.observed.items() if torch.is_tensor(value)}
        found = rismp_torch.estimate(**frames.observed | arrays | {"prior": prior}, algorithm=model)
        assert all(value is None or value.isfinite().all() for value in vars(found).values())
        assert (found.status == Status.DIVERGED).tolist() == [gain > 1 for gain in gains]
        (found.x - frames.x[trials]).abs().square().sum().backward()
        return [each.grad for each in (*model.parameters(), *prior.parameters())]

    torch.testing.assert_close(gradients([1e30, 1.0], [0, 1]), gradients([1.0], [1]))
    assert not any(each is not None and each.any() for each in gradients([1e30], [0]))


def test_it_moves_pickles_and_loads_as_a_module():
    observed, model = simulate().observed, Unrolled(BUTAMP(damping=0.3), (2, 3))
    plain = rismp_torch.estimate(**observed, algorithm=model).x
    for each in model.parameters():
        each.data += 0.2
    loaded = Unrolled(BUTAMP(damping=0.3), (2, 3))
    loaded.load_state_dict(model.state_dict())
    trained = rismp_torch.estimate(**observed, algorithm=model).x
    assert not torch.allclose(trained, plain, atol=1e-3)
    for other in (loaded, pickle.loads(pickle.dumps(model)), pickle.loads(pickle.dumps(model)).to(torch.float64)):
        torch.testing.assert_close(rismp_torch.estimate(**observed, algorithm=other).x, trained)
    assert {each.device.type for each in loaded.to("meta").parameters()} == {"meta"}
    with pytest.raises(RuntimeError, match="BUTAMP"):
        Unrolled(BAMP(), (2, 3)).load_state_dict(model.state_dict())


@pytest.mark.parametrize("receiver", [PathEM, LeastSquares, BiGAMPLS, ParafacLS])
def test_what_cannot_be_unrolled_is_named(receiver):
    with pytest.raises(InputError, match=f"{receiver.__name__} cannot be unrolled"):
        Unrolled(receiver(), 4)


@pytest.mark.parametrize("iterations", [0, (1, 2, 3), (1.5, 2), "8", None])
def test_bad_iterations_are_named(iterations):
    with pytest.raises(InputError, match="iterations must be"):
        Unrolled(BAMP(), iterations)
