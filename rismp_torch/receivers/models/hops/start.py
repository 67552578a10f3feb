"""Where Newton's method starts if no hop is known: the strongest direction of each element's linear estimate."""

from dataclasses import replace

import torch
from torch import Tensor

from rismp_torch.numerics.linalg import pseudo_inverse
from rismp_torch.numerics.reflection import factor_cascade
from rismp_torch.numerics.tensors import abs2, frame_mean, frame_sum, positive
from rismp_torch.priors import Belief
from rismp_torch.receivers.models.hops import tuning as tuned
from rismp_torch.receivers.models.hops.priors import Entries, HopPriors
from rismp_torch.receivers.models.linear import LinearFit


def _at(entries: Entries, power: Tensor, least: float = 0.0) -> Entries:
    power = power.where(entries.is_learned, entries.power)
    return replace(entries, power=power, least=least * power, site=Belief(entries.site.mean, power))


def linear_start(linear: LinearFit, priors: HopPriors) -> tuple[HopPriors, Tensor, Tensor, Tensor]:
    """Return the priors at the powers found, and the columns' white coordinates (B, D, M).

    Then, each (B, 1, 1): the reflected power in y, and the mean error variance of the linear estimate.
    """
    found, sent, (reflected, direct) = linear.found, linear.evidence.columns[1], linear.next_powers.split(1, 1)
    # The users' powers carry the cascade's, unless their covariances are given.
    h_r_power = frame_mean(reflected) / positive(frame_mean(priors.h_b.power))
    priors = replace(priors, h_r=_at(priors.h_r, h_r_power.where(~priors.h_b.is_learned[..., :1], 1)))
    h_r_power = positive(frame_mean(priors.h_r.power))
    priors = replace(priors, h_b=_at(priors.h_b, reflected / h_r_power, tuned.LEAST_POWER), h_d=_at(priors.h_d, direct))

    h_r, h_b = factor_cascade(found.cascade)
    h_b = h_b * (positive(abs2(h_r).mean(1)[..., None]) / h_r_power).sqrt()
    white = torch.cat([h_b, found.h_d[:, : priors.h_d.site.mean.shape[1]]], 1)
    if (roots := priors.colouring.users) is not None:
        white = replace(priors.colouring, users=roots @ pseudo_inverse(roots @ roots + 0.1 * roots)).columns(
            white[:, None]
        )[:, 0]
    error = frame_mean((linear.powers * (1 - found.freedom / h_b.shape[1]))[:, :1])
    return priors, white, frame_sum(reflected * sent.energies()[:, :1]) / linear.evidence.slots, error
