"""The description length of y in nats, by which `choose` compares the explanations of a frame. Shorter is better.

It is minus the logarithm of the marginal likelihood, as Laplace's method gives it from a finished fit. Each group of
coefficients has a Gaussian prior at the power that it was found with, as in Hansen and Yu's gMDL.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from rismp_torch.numerics.tensors import abs2, frame_sum, positive, power, transmit
from rismp_torch.problem.answer import Answer
from rismp_torch.problem.problem import Problem
from rismp_torch.problem.solution import Solution

_LEAST_SPARE = 0.05  # Any fit is taken to leave at least this share of the samples for measuring the noise.
_SAME_FREEDOM = 0.75  # Degrees of freedom down to this share count as equal: two models differ by up to a fifth.
_AS_GOOD = 1.5  # An explanation fits about as well as the best if its noise level is within this factor.
_DEPARTS = 0.1  # Of the cascade's predicted error. Without a fault, it is within a few hundredths of the hops' product.
FEW_SPARE = 1.5
"""With fewer settings than this for each element, a cascade that is not held to rank one absorbs most faults."""

CHANCE_LEAD = 4.0
"""By chance, a fit's description and that of a zero channel differ by up to this × √(degrees of freedom) nats."""


def coefficient_cost(count: Tensor | float, energy: Tensor) -> tuple[Tensor, Tensor]:
    """Return the nats and the degrees of freedom of ``count`` coefficients whose energy in y is ``energy`` × N0."""
    snr = energy / (count + 1e-9)
    freedom = count * snr / (1 + snr)
    return count * snr.log1p() + freedom, freedom


def departure(problem: Problem, solution: Solution) -> Tensor:
    """Return the mean squared distance (B, 1, 1) of a free cascade from the product of its hops; else 0.

    Any true cascade is such a product, so the estimate's error is at least this.
    """
    is_plain = problem.surface is None and solution.motion is None and not problem.sizes.known_rows
    if solution.cascade is None or solution.h_r is None or solution.h_b is None or not is_plain:
        return torch.zeros_like(solution.noise_var)
    return power(solution.cascade - solution.h_r.mean[..., None] * solution.h_b.mean[:, None])


def departs_from_hops(problem: Problem, solution: Solution) -> Tensor:
    """Tell (B, 1, 1) whether a cascade is clearly not the product of two hops, and had no spare settings to show why.

    With about as many settings as elements, such a cascade can fit any fault that changes from setting to setting.
    """
    settings, elements = problem.schedule.shape[1:]
    if solution.cascade is None or not 1 < elements <= settings < FEW_SPARE * elements:
        return torch.zeros_like(solution.noise_var, dtype=torch.bool)
    return departure(problem, solution) > _DEPARTS * solution.predicted_error()


def heard_samples(problem: Problem) -> Tensor:
    """Return how many samples (B, 1, 1) of y are valid, or have passed the combiners."""
    count = problem.y[0].numel() * problem.heard_share if problem.valid is None else frame_sum(problem.valid)
    return torch.zeros_like(problem.noise_var) + count


def fitted_values(problem: Problem, answer: Answer) -> Tensor:
    """Return the solver's degrees of freedom (B, 1, 1). If it does not say, those of a channel for each setting."""
    if answer.freedom is not None:
        return answer.freedom
    sizes = problem.sizes
    channels = min(problem.schedule.shape[1], sizes.elements) * problem.subcarrier_count
    symbols = len(problem.data_slots) * problem.x_prior.is_gaussian
    count = sizes.users * ((sizes.antennas - sizes.known_rows) * channels + symbols)
    return (heard_samples(problem) / 2).clamp_max(count)


def _nats_as_noise(problem: Problem, energy: Tensor, noise_var: Tensor) -> Tensor:
    """Return the nats (B, 1, 1) of a residual of this ``energy``. A sample that was not heard counts at y's power."""
    heard = heard_samples(problem)
    unheard = (problem.y[0].numel() - heard) * ((problem.signal_power + noise_var).log() + 1)
    return heard * noise_var.log() + energy / noise_var + unheard


@dataclass(frozen=True)
class Description:
    """The parts of y's description length under one answer, each (B, 1, 1).

    Attributes:
        noise_var: the noise level that the answer's residual shows.
        freedom, energy: the degrees of freedom of the static reflected channel, and its energy in y over N0.
        moves: 1 if the users move, and else 0.
        is_free: 1 if the cascade `departs_from_hops`, and else 0.
        is_refuted: 1 if its `departure` exceeds all its predicted error, so that no channel is near it; else 0.
        others: the nats for the residual and for all else that was fitted.
    """

    noise_var: Tensor
    freedom: Tensor
    energy: Tensor
    moves: Tensor
    is_free: Tensor
    is_refuted: Tensor
    others: Tensor

    @classmethod
    def of(cls, problem: Problem, answer: Answer) -> "Description":
        """Return the description of an ``answer`` to ``problem``."""
        samples = problem.y[0].numel()
        heard = heard_samples(problem)
        sizes = problem.sizes
        freedom = fitted_values(problem, answer).double()
        nats, spent = (0.0, 0.0) if answer.corrected is None else (answer.corrected.nats, answer.corrected.freedom)
        left = answer.misfit.double() * samples
        noise_var = (left / (heard - freedom - spent).maximum(_LEAST_SPARE * heard)).maximum(answer.noise_var)
        nats = nats + _nats_as_noise(problem, left, noise_var)

        def energy(channel: Tensor) -> Tensor:
            return power(channel) * power(answer.x.mean) * (sizes.users * heard / noise_var)

        # A direct path and each term of a motion have powers of their own, far from that of the reflection.
        reflected = energy(answer.channel)
        if answer.h_d is not None and answer.h_b is not None:
            direct = answer.direct_channel()
            direct_nats, direct_freedom = coefficient_cost(answer.h_d[0].numel(), energy(direct))
            nats = nats + direct_nats
            freedom = freedom - direct_freedom
            reflected = energy(answer.channel - direct)
        if answer.motion is not None:
            by_term = abs2(answer.motion.weights[:, : sizes.elements]).sum((1, 2))
            shares = (by_term / positive(by_term.sum(1, keepdim=True)))[:, 1:, None]
            count = (freedom / 2).clamp_max(sizes.elements * sizes.users)
            term_nats, term_freedom = coefficient_cost(count, reflected * shares)
            nats, freedom = nats + frame_sum(term_nats), freedom - frame_sum(term_freedom)
        return cls(
            noise_var,
            freedom.clamp_min(1),
            reflected,
            torch.zeros_like(freedom)
            if answer.motion is None
            else (answer.motion.doppler > 0).any(2, True).to(freedom),
            departs_from_hops(problem, answer).to(freedom),
            (departure(problem, answer) > answer.predicted_error()).to(freedom),
            nats + freedom,
        )


def _nats(parts: Description, freedom: Tensor) -> Tensor:
    """Return the description length, if the reflection has so many degrees of ``freedom``."""
    # At a low SNR the degrees of freedom are fewer than the coefficients, by the factor 1 + 1 / snr.
    snr = positive(parts.energy / freedom)
    return parts.others + freedom * (1 + 1 / snr) * snr.log1p()


def description_lengths(all_of: Description) -> Tensor:
    """Return the nats (B, E, 1) of y under E explanations, whose parts stand side by side on that axis.

    Models count one channel's degrees of freedom differently, and fitting a fault can switch the model. So a count of
    75% to 100% of the first explanation's is taken as equal to it, unless the first has given up the cascade's rank.
    The model of moving users counts the fewest, so it is charged at least as many as the best static pair of hops
    that fits about as well. A refuted cascade loses to any possible one that fits about as well.
    """
    fits_well = all_of.noise_var < _AS_GOOD * all_of.noise_var.amin(1, keepdim=True)
    is_out = (all_of.is_refuted == 1) & (fits_well & (all_of.is_refuted == 0)).any(1, keepdim=True)
    is_rival = fits_well & (all_of.moves == 0) & (all_of.is_free == 0) & ~is_out
    best = _nats(all_of, all_of.freedom).where(is_rival, torch.inf).nan_to_num(torch.inf).argmin(1, keepdim=True)
    needed = all_of.freedom.where(is_rival, 0).gather(1, best)
    freedom = all_of.freedom.maximum(needed * (all_of.moves == 1))
    first = freedom[:, :1]
    differs = (freedom > first) | (freedom < _SAME_FREEDOM * first) | (all_of.is_free[:, :1] > all_of.is_free)
    return _nats(all_of, freedom.where(differs, first)).masked_fill(is_out, torch.inf)


def lead_over_zero(problem: Problem, answer: Answer) -> Tensor:
    """Return the nats (B, 1, 1) by which ``answer`` describes y more briefly than if nothing were reflected."""
    length = description_lengths(Description.of(problem, answer))
    problem, answer = answer.as_fitted(problem)
    heard = heard_samples(problem)
    direct = answer.direct_channel()
    left = problem.y if answer.h_d is None else problem.y - problem.heard(transmit(direct, answer.x.mean))
    energy = frame_sum(abs2(left if problem.valid is None else left * problem.valid)).double()
    noise_var = positive(problem.bound_noise(energy / heard))
    nats = _nats_as_noise(problem, energy, noise_var)
    if answer.h_d is not None:
        direct_energy = power(direct) * power(answer.x.mean) * problem.sizes.users * heard / noise_var
        nats = nats + coefficient_cost(answer.h_d[0].numel(), direct_energy)[0]
    return nats - length


def beats_zero(problem: Problem, answer: Answer) -> Tensor:
    """Tell (B, 1, 1) whether `lead_over_zero` exceeds what a fit to pure noise can reach by chance."""
    return lead_over_zero(problem, answer) > CHANCE_LEAD * fitted_values(problem, answer).sqrt()
