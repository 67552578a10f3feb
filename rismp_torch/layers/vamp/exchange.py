"""The exchange of extrinsic messages between an exact linear step and a denoiser, as in VAMP and EP."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from rismp_torch.layers.denoiser import Denoiser
from rismp_torch.numerics.tensors import damp, frame_mean, positive
from rismp_torch.priors import Belief, Message, Prior

# These keep both precisions of an exchange positive and finite.
_LEAST = 1e-7
_MIN_KEPT, _MAX_KEPT = 1e-3, 0.95


@dataclass(frozen=True)
class Cavity:
    """The denoiser's extrinsic message: each entry is CN(``mean``, 1 / (``precision`` × the step's weight)).

    Attributes:
        mean: (B, rows, columns).
        precision: one per row, (B, rows, 1), or one per column, (B, 1, columns); or one per entry.
    """

    mean: Tensor
    precision: Tensor


@dataclass(frozen=True)
class Fit:
    """A linear step's posterior.

    Attributes:
        mean: (B, rows, columns).
        remain, removed: the parts of the cavity's variance that are left and gone, shaped like its precision.
            They add up to 1, but each is computed on its own, because either can be tiny.
        covariance: computes the second moment of the errors that the other variables need; see each step.
    """

    mean: Tensor
    remain: Tensor
    removed: Tensor
    covariance: Callable[[], Tensor]


class LinearStep(nn.Module):
    """A Gaussian likelihood of a matrix, prepared once so that it can meet several cavities.

    Attributes:
        axis: the axis along which entries share one variance.
        weights: each entry's precision relative to that shared one. They are the step's metric.
    """

    axis: int
    weights: Tensor

    def forward(self, cavity: Cavity, guess: Tensor) -> Fit:
        """Return the posterior under ``cavity``. A step that solves iteratively starts from ``guess``."""
        raise NotImplementedError

    def tied(self, cavity: Cavity) -> Cavity:
        """Return the nearest cavity that this step can take."""
        return cavity

    def pooled(self, var: Tensor) -> Tensor:
        """Average the variances (B, rows, columns) of the entries that share one, in the step's metric."""
        weights = self.weights.mT
        return (var @ weights if self.axis == -1 else weights @ var) / var.shape[self.axis]


@dataclass(frozen=True)
class Variable:
    """The state of the message passing about one unknown matrix.

    Attributes:
        mean: the last linear step's mean, which the other variables use.
        freedom: the share of the entries that this step fitted to the data, (B, 1, 1).
        message, belief: the denoiser's last input and output.
        cavity: the denoiser's extrinsic message, from which the next exchange starts.
    """

    mean: Tensor
    freedom: Tensor
    message: Message
    belief: Belief
    cavity: Cavity

    @classmethod
    def start(cls, belief: Belief, axis: int | None) -> "Variable":
        """Return the variable before any exchange, with variances shared along ``axis``, if one is given."""
        precision = positive(belief.var if axis is None else belief.var.mean(axis, keepdim=True)).reciprocal()
        nothing = Message(torch.zeros_like(precision), torch.zeros_like(belief.mean))
        return cls(
            belief.mean, precision.new_zeros(len(precision), 1, 1), nothing, belief, Cavity(belief.mean, precision)
        )


class LinearEstimator(nn.Module):
    """The posterior under a Gaussian likelihood. That is an argument, because it is made anew in each iteration."""

    def forward(self, step: LinearStep, cavity: Cavity, guess: Tensor) -> Fit:
        """Return the fit of the likelihood ``step`` under ``cavity``, from the last mean ``guess``."""
        return step(cavity, guess)


class Exchange(nn.Module):
    """Alternates a linear step and a denoiser, which pass each other extrinsic messages as in VAMP and EP."""

    def __init__(self) -> None:
        super().__init__()
        self.linear = LinearEstimator()
        self.denoiser = Denoiser()

    def forward(
        self, step: LinearStep, prior: Prior, variable: Variable, rounds: int, damping: Tensor | float
    ) -> tuple[Variable, Tensor]:
        """Return the new `Variable`, and the error covariance that ``step`` defines.

        Args:
            step: the Gaussian likelihood of the matrix.
            prior: the prior of its entries.
            variable: where the last exchange left off.
            rounds: at least 1. A Gaussian prior needs, and gets, only one.
            damping: the weight of the denoiser's new extrinsic message; a number, or (B, 1, 1).
        """
        cavity = variable.cavity
        mean = variable.mean
        for _ in range(1 if prior.is_gaussian else rounds):
            if prior.is_gaussian:
                # A Gaussian prior's extrinsic message is the prior itself.
                flat = prior(Message(torch.zeros_like(cavity.precision), torch.zeros_like(cavity.precision)))
                cavity = Cavity(torch.zeros_like(mean), flat.var.reciprocal())
            cavity = step.tied(cavity)
            fit = self.linear(step, cavity, mean)
            mean = fit.mean
            removed = fit.removed.clamp_min(_LEAST)
            precision = cavity.precision * removed / fit.remain.clamp_min(_LEAST**2)
            # The observation that would have moved the cavity's mean to the fit's.
            observed = damp(cavity.mean, mean, removed.reciprocal())
            weighted = precision * step.weights
            message = Message(weighted, observed * weighted)
            belief = self.denoiser(prior, message)
            if not prior.is_gaussian:
                kept = precision * step.pooled(belief.var)
                kept = torch.maximum(kept, _MIN_KEPT * precision.clamp_max(1)).clamp_max(_MAX_KEPT)
                odds = kept / (1 - kept)
                deviation = damp(cavity.precision.rsqrt(), (odds / precision).sqrt(), damping)
                # The extrinsic mean: the denoiser's posterior with its input taken out.
                reply = damp(belief.mean, observed, -odds)
                cavity = Cavity(damp(cavity.mean, reply, damping), positive(deviation.square()).reciprocal())
        return Variable(mean, frame_mean(removed), message, belief, cavity), fit.covariance()


def exchange(
    step: LinearStep, prior: Prior, block: Variable, rounds: int, damping: Tensor | float
) -> tuple[Variable, Tensor]:
    """`Exchange` as a function, for the variable ``block``."""
    return Exchange()(step, prior, block, rounds, damping)
