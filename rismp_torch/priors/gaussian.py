"""The Gaussian prior, and two sparse ones: Bernoulli-Gaussian and a Gaussian mixture."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from rismp_torch.errors import InputError
from rismp_torch.numerics.tensors import abs2, frame_mean, positive
from rismp_torch.priors.base import Belief, Message, Prior, per_frame, standard_normal

_MIN_WEIGHT = 1e-4  # EM cannot revive a component whose weight has reached 0.
_MIN_VARIANCE = 1e-8


class Gaussian(Prior):
    """CN(0, ``variance``). With ``adaptive``, the variance is learned."""

    is_gaussian = True
    variance: Tensor

    def __init__(self, variance: float | Tensor = 1.0, adaptive: bool = False) -> None:
        super().__init__()
        self.register_buffer("variance", per_frame(variance))
        self.adaptive = adaptive

    def forward(self, message: Message) -> Belief:
        var = (message.precision + self.variance.to(message.precision).reciprocal()).reciprocal()
        return Belief(var * message.weighted_mean, var.expand_as(message.weighted_mean))

    def sample(self, shape: tuple[int, ...], rng: np.random.Generator, real: bool = False) -> Tensor:
        return standard_normal(shape, rng, real) * self.variance.item() ** 0.5

    def learn(self, message: Message) -> "Gaussian":
        if not (self.adaptive and message.weighted_mean.numel()):
            return self
        belief = self(message)
        return Gaussian(frame_mean(abs2(belief.mean) + belief.var).clamp_min(_MIN_VARIANCE), adaptive=True)


class BernoulliGaussian(Prior):
    """Zero with probability ``1 - density``, else CN(0, ``variance``): a beam-domain channel entry.

    The default variance gives unit power. With ``adaptive``, both parameters are learned.
    """

    density: Tensor
    variance: Tensor

    def __init__(self, density: float | Tensor, variance: float | Tensor | None = None, adaptive: bool = False) -> None:
        super().__init__()
        if not isinstance(density, Tensor) and not 0 < density <= 1:
            raise InputError(f"density must be above 0 and at most 1, not {density}")
        self.register_buffer("density", per_frame(density))
        self.register_buffer("variance", per_frame(1 / density if variance is None else variance))
        self.adaptive = adaptive

    def _odds_of_zero(self, message: Message) -> tuple[Tensor, Tensor, Tensor]:
        """Return each entry's odds of being zero, its precision if it is not, and its |weighted mean|².

        The odds underflow harmlessly at a high SNR, where each likelihood alone would not.
        """
        density = self.density.to(message.precision)
        variance = self.variance.to(message.precision)
        scale = message.log_scale
        log_odds = torch.log2((1 / density - 1) * variance**scale)
        precision = message.precision + variance.reciprocal()
        energy = abs2(message.weighted_mean)
        odds = torch.addcdiv(log_odds, energy, precision, value=-scale / math.log(2)).exp2_()
        return odds * (precision if scale == 1 else precision.sqrt()), precision, energy

    def forward(self, message: Message) -> Belief:
        odds, precision, energy = self._odds_of_zero(message)
        gain = torch.addcmul(precision, precision, odds).reciprocal_()
        return Belief(gain * message.weighted_mean, gain.addcmul(gain.square(), odds * energy))

    def sample(self, shape: tuple[int, ...], rng: np.random.Generator, real: bool = False) -> Tensor:
        support = torch.from_numpy(rng.random(shape) < self.density.item())
        slab = standard_normal((int(support.sum()),), rng, real) * self.variance.item() ** 0.5
        return torch.zeros(shape, dtype=slab.dtype).masked_scatter_(support, slab)

    def learn(self, message: Message) -> "BernoulliGaussian":
        if not (self.adaptive and message.weighted_mean.numel()):
            return self
        odds, precision, energy = self._odds_of_zero(message)
        active = (odds + 1).reciprocal()
        density = frame_mean(active)
        variance = frame_mean(active / precision * (1 + energy / precision)) / positive(density)
        return BernoulliGaussian(
            density.clamp(_MIN_WEIGHT, 1 - _MIN_WEIGHT), variance.clamp_min(_MIN_VARIANCE), adaptive=True
        )


class GaussianMixture(Prior):
    """A mixture of CN(0, ``variances[i]``): beam-domain entries with leakage, which are small but not zero.

    The defaults have unit power. With ``adaptive``, the weights and the variances are learned.
    """

    weights: Tensor
    variances: Tensor

    def __init__(
        self,
        weights: Sequence[float] | Tensor = (0.4, 0.3, 0.2, 0.1),
        variances: Sequence[float] | Tensor = (0.01, 0.12, 1.0, 7.6),
        adaptive: bool = True,
    ) -> None:
        super().__init__()
        for name, values in (("weights", weights), ("variances", variances)):
            if not isinstance(values, Tensor):
                if len(weights) != len(variances) or not all(value > 0 for value in values):
                    raise InputError(f"{name} must hold one positive number for each component of the mixture")
                values = torch.tensor(values, dtype=torch.float64, device="cpu")
            self.register_buffer(name, values.reshape(-1, values.shape[-1], 1, 1))
        self.adaptive = adaptive

    def _components(self, message: Message) -> tuple[Tensor, Tensor, Tensor]:
        """Return each component's posterior weight and variance, and the message's |weighted mean|².

        Each broadcasts to (B, components, rows, columns).
        """
        precision = message.precision[:, None]
        observed = abs2(message.weighted_mean)[:, None]
        variances = self.variances.to(precision)
        snr = variances * precision
        var = variances / (1 + snr)
        evidence = message.log_scale * (var * observed - snr.log1p())
        return torch.softmax(self.weights.to(precision).log() + evidence, dim=1), var, observed

    def forward(self, message: Message) -> Belief:
        share, var, observed = self._components(message)
        mean_var = (share * var).sum(1)
        spread = (share * (var - mean_var[:, None]).square()).sum(1)
        return Belief(mean_var * message.weighted_mean, mean_var + spread * observed[:, 0])

    def sample(self, shape: tuple[int, ...], rng: np.random.Generator, real: bool = False) -> Tensor:
        weights = self.weights.flatten().numpy()
        variance = rng.choice(self.variances.flatten().numpy(), size=shape, p=weights / weights.sum())
        return standard_normal(shape, rng, real) * torch.from_numpy(variance).sqrt()

    def learn(self, message: Message) -> "GaussianMixture":
        if not (self.adaptive and message.weighted_mean.numel()):
            return self
        share, var, observed = self._components(message)
        weights = share.mean((-2, -1))
        variances = (share * var * (1 + var * observed)).mean((-2, -1)) / positive(weights)
        return GaussianMixture(weights.clamp_min(_MIN_WEIGHT), variances.clamp_min(_MIN_VARIANCE))
