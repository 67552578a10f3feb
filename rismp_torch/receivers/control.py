"""What the loop tells a step, and how trained parameters reach the tuned values that they adjust."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

from torch import Tensor

from rismp_torch.priors import Belief, Message, Prior

Value = TypeVar("Value", bound=Tensor | float)
_MEAN_SCALE = 0.1  # A factor on a mean matters about ten times as much as one on a variance or a damping.


def denoiser_names(*unknowns: str) -> tuple[str, ...]:
    """Return the names of the parameters that `Control.denoiser` reads for these ``unknowns``."""
    return tuple(f"{unknown}_{part}" for unknown in unknowns for part in ("precision", "mean"))


class _Adjusted(Prior):
    """``prior``, with factors on the precision that it is told and on the mean that it gives."""

    def __init__(self, prior: Prior, precision: Tensor, mean: Tensor) -> None:
        super().__init__()
        self.prior = prior
        self.precision = precision
        self.mean = mean
        self.is_gaussian = prior.is_gaussian

    def forward(self, message: Message) -> Belief:
        belief = self.prior(Message(message.precision * self.precision, message.weighted_mean * self.precision))
        return Belief(belief.mean * self.mean, belief.var)


@dataclass(frozen=True)
class Control:
    """What the loop tells a step.

    Attributes:
        iteration: steps already taken in this stage. While a step is being compiled it is a tensor (B, 1, 1), so a
            stage with a `Stage.compile_from` may compute with it, but branches only on `is_first` and ``renews``.
        damping: the weight of new messages, (B, 1, 1).
        pace: the factor (B, 1, 1) by which adaptation has scaled damping, for any further damped quantity.
        max_iterations: the stage's cap, if there is one.
        parameters: in an `Unrolled` receiver, this iteration's trained numbers by name. At 0 they change nothing.
        renews: whether the stage's `Stage.renewal` falls on this step.
    """

    iteration: int
    damping: Tensor
    pace: Tensor
    max_iterations: int | None = None
    parameters: Mapping[str, Tensor] = field(default_factory=dict)
    renews: bool = False

    @property
    def is_first(self) -> bool:
        """Whether this is the stage's first step. Only a stage whose `Stage.first_step_differs` may ask."""
        return isinstance(self.iteration, int) and self.iteration == 0

    def scaled(self, name: str, value: Value) -> Value | Tensor:
        """Return a positive ``value``, times the exponential of the parameter ``name`` if that is trained."""
        return value * self.parameters[name].exp() if name in self.parameters else value

    def share(self, name: str, value: Value) -> Value | Tensor:
        """Return a ``value`` between 0 and 1, with the parameter ``name`` added to its log-odds if that is trained."""
        if name not in self.parameters:
            return value
        plain: Any = value
        grown = self.scaled(name, plain)
        return grown / (1 - plain + grown)

    def denoiser(self, unknown: str, prior: Prior) -> Prior:
        """Return the ``prior`` of ``unknown``, with the factors of `denoiser_names` if those are trained."""
        precision, mean = (self.parameters.get(name) for name in denoiser_names(unknown))
        return (
            prior
            if precision is None or mean is None
            else _Adjusted(prior, precision.exp(), (_MEAN_SCALE * mean).exp())
        )
