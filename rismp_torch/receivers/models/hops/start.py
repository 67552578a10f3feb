"""Where Newton's method starts if no hop is known: the strongest direction of each element's linear estimate."""

from dataclasses import replace

import torch
from torch import Tensor

from rismp_torch.layers.schedule.excitation import MatrixExcitation
from rismp_torch.numerics.linalg import add_diagonal, diagonal, inverse, pseudo_inverse
from rismp_torch.numerics.probes import probes
from rismp_torch.numerics.reflection import factor_cascade
from rismp_torch.numerics.tensors import abs2, frame_mean, frame_sum, positive
from rismp_torch.priors import Belief
from rismp_torch.receivers.models.hops import tuning as tuned
from rismp_torch.receivers.models.hops.priors import Entries, HopPriors, pooled
from rismp_torch.receivers.models.linear import LinearFit


def _at(entries: Entries, power: Tensor, least: float = 0.0) -> Entries:
    power = power.where(entries.is_learned, entries.power)
    return replace(entries, power=power, least=least * power, site=Belief(entries.site.mean, power))


def linear_start(linear: LinearFit, priors: HopPriors) -> tuple[HopPriors, Tensor, Tensor, Tensor]:
    """Return the priors at the powers found, and the columns' white coordinates (B, D, M).

    Then, each (B, 1, 1): the reflected power in y, and the mean error variance of the linear estimate.
    """
    reflected, direct = linear.next_powers.split(1, 1)
    energies = linear.evidence.columns[1].energies()[:, :1]
    tied = linear.problem.tied
    if tied > 1:
        reflected, direct = (
            pooled(powers * energies, tied) / positive(pooled(energies, tied)) for powers in (reflected, direct)
        )
    # The users' powers carry the cascade's, unless their covariances are given.
    h_r_power = frame_mean(reflected) / positive(frame_mean(priors.h_b.power))
    priors = replace(priors, h_r=_at(priors.h_r, h_r_power.where(~priors.h_b.is_learned[..., :1], 1)))
    h_r_power = positive(frame_mean(priors.h_r.power))
    priors = replace(priors, h_b=_at(priors.h_b, reflected / h_r_power, tuned.LEAST_POWER), h_d=_at(priors.h_d, direct))

    h_r, h_b = factor_cascade(linear.found.cascade)
    h_b = h_b * (positive(abs2(h_r).mean(1)[..., None]) / h_r_power).sqrt()
    white = torch.cat([h_b, linear.found.h_d[:, : priors.h_d.site.mean.shape[1]]], 1)
    if (roots := priors.colouring.users) is not None:
        whitening = replace(priors.colouring, users=roots @ pseudo_inverse(roots @ roots + 0.1 * roots))
        white = whitening.columns(white[:, None])[:, 0]
    error = frame_mean((linear.powers * (1 - linear.found.freedom / h_b.shape[1]))[:, :1])
    return priors, white, frame_sum(reflected * energies) / linear.evidence.slots, error


def matched_start(z: Tensor, sent: MatrixExcitation, priors: HopPriors, attempt: int) -> Tensor:
    """Return the columns' white coordinates (B, D, M) behind a surface whose cascade is too large to form.

    It finds the strongest direction of the linear estimate by power iteration. Each element is kept at its expected
    power, or else the strongest would crowd out the others. A later ``attempt`` begins elsewhere, and stops sooner.
    """
    gram = sent.column_overlaps()
    size = frame_mean(diagonal(gram))
    gram = gram + sent.symbols.mH @ sent.symbols * (10 * size * sent.direct_path)
    weights = z @ inverse(add_diagonal(gram, tuned.FIRST_LEVEL * size[:, 0]))
    h_b = probes(priors.h_b.site.mean, 1, seed=4 + attempt)
    for _ in range(tuned.POWER_ROUNDS // (1 + attempt) ** 2):
        h_r = weights[:, None] @ sent.reflect(h_b).mH
        h_b = sent.back((h_r * positive(abs2(h_r).mean(2, keepdim=True)).rsqrt()).mH @ weights[:, None])
        h_b = h_b * positive(abs2(h_b).mean(3, keepdim=True)).rsqrt()
    return torch.cat([h_b[:, 0] * priors.h_b.power.sqrt(), priors.h_d.site.mean], 1)
