"""Shrinking a poor estimate towards zero, so that it keeps no more power than y shows the channel to have.

An estimate of power p and error e claims that the channel has the power p + e. Where y shows less, the excess is
noise that has been fitted, and the estimate is shrunk as a Wiener filter would shrink it.
"""

from dataclasses import replace

import torch
from torch import Tensor

from rismp_torch.diagnosis.likelihood import power_in_pilots
from rismp_torch.numerics.batches import map_frames, marked_frames, take_frames, with_frames
from rismp_torch.numerics.linalg import pseudo_inverse
from rismp_torch.numerics.tensors import abs2, frame_mean, positive, power, row_power, to_device, transmit, widen
from rismp_torch.priors.base import Belief
from rismp_torch.problem.answer import Answer
from rismp_torch.problem.description import CHANCE_LEAD, fitted_values, heard_samples, lead_over_zero
from rismp_torch.problem.problem import Problem
from rismp_torch.problem.solution import product_error
from rismp_torch.receivers.calibration.errors import with_cascade
from rismp_torch.receivers.rerun import again

_CHANCE = 3.0  # Standard deviations of the noise's power, within which y does not show a channel at all.
_NOISE_DOUBT = 5.0  # A learned noise level may be too low by the share 5 / √(spare samples).
LEAST_KEPT = 1e-3  # The least factor on an estimate. It keeps its direction, which the design of phases needs.
_FAR_BEYOND = 1.5  # Times the shown power. Few known rows measure Hb's power no better than this.
_GOOD = 0.2  # The error, over its own power, up to which an estimate is left as it is.


def shown_power(problem: Problem, answer: Answer) -> Tensor:
    """Return the mean power (B, 1, 1) of the cascade's entries that y shows beyond any doubt about its noise."""
    problem, answer = answer.as_fitted(problem)
    x = answer.x
    spare = (heard_samples(problem) - fitted_values(problem, answer)).clamp_min(1)
    if answer.h_d is not None:
        # Symbols that were detected through a direct path have absorbed reflection and noise, so only pilots count.
        slots = to_device(problem.pilot_slots, problem.y.device)
        left = (problem.y - problem.heard(transmit(answer.direct_channel(), x.mean)))[..., slots]
        problem = replace(problem, y=left, valid=None if problem.valid is None else problem.valid[..., slots])
        x = Belief(x.mean[..., slots], x.var[..., slots])
    heard = heard_samples(problem)
    share = 1 if problem.valid is None else frame_mean(problem.valid.any(1, keepdim=True) * 1.0)
    noise_var = problem.bound_noise(answer.noise_var * (1 + _NOISE_DOUBT * spare.rsqrt())).maximum(answer.noise_var)
    excess = positive(power(problem.y) / (share * problem.heard_share) - noise_var)
    shown = excess * (1 - (_CHANCE * answer.noise_var * heard.rsqrt() / excess).clamp_max(1) ** 4).to(excess)
    return shown * share / (problem.signal_power * positive(power(x.mean) + frame_mean(x.var)))


def _by_the_evidence(shown: Tensor, problem: Problem, answer: Answer) -> Tensor:
    """Correct the ``shown`` power by the fit's description length, which detects a channel too weak for y's power."""
    # The zero channel would get the symbols that were fitted through a direct path for free, so do not compare.
    if answer.freedom is None or (answer.h_d is not None and problem.data_slots and problem.x_prior.is_gaussian):
        return shown
    lead = lead_over_zero(problem, answer).nan_to_num(0).to(shown)
    shown = shown * torch.sigmoid(lead * answer.freedom.clamp_min(1).rsqrt().to(shown) + CHANCE_LEAD)
    if problem.band is not None and problem.band.is_comb:
        # Wrong delays can fit a comb's pilots well, so a good fit proves nothing on the subcarriers between them.
        return shown
    claimed = answer.cascade_power() + answer.predicted_error()
    # Where the noise level is free, a fit can pass noise off as channel, and gains some lead by that.
    by_chance = _CHANCE + CHANCE_LEAD * answer.freedom.sqrt().to(shown) * problem.noise_is_open
    return shown + torch.sigmoid(lead - by_chance) * (claimed - shown).clamp_min(0)


def _by_the_pilots(shown: Tensor, problem: Problem, answer: Answer, in_doubt: Tensor) -> Tensor:
    """Raise the ``shown`` power of the frames ``in_doubt`` to what their pilots prove without a noise level."""
    is_plain = problem.band is None and problem.combiners is None and answer.motion is None
    if not is_plain or not (frames := marked_frames(in_doubt)):
        return shown
    proven = power_in_pilots(take_frames(answer.as_fitted(problem)[0], frames))
    return shown.maximum(with_frames(shown, to_device(frames, shown.device), proven))


def _kept(own: Tensor, error: Tensor, shown: Tensor) -> Tensor:
    """Return the factor on an estimate of power ``own``, with this ``error``, of a quantity of power ``shown``."""
    kept = (shown / positive(own + error)).clamp_max(1) * (shown / positive(own)).clamp_max(1)
    return _as_far_as_poor(kept.clamp_min(LEAST_KEPT), error / positive(own))


def _as_far_as_poor(kept: Tensor, error_share: Tensor) -> Tensor:
    """Move ``kept`` to 1 as ``error_share`` falls to 0.2: a good fit fixes its scale better than y's power does."""
    return 1 - (1 - kept) * ((error_share - _GOOD) / (1 - _GOOD)).clamp(0, 1)


def _beyond_the_settings(answer: Answer, problem: Problem, shown: Tensor) -> Answer:
    """Shrink only the part of the cascade that no setting has measured. The settings' own channels stay."""
    phases = widen(problem.schedule)
    projector = (phases.mT @ pseudo_inverse(phases.conj() @ phases.mT) @ phases.conj()).to(answer.channel)
    cascade = answer.whole_cascade()
    by_subcarrier = cascade.unflatten(2, (problem.subcarrier_count, -1))
    measured = torch.einsum("bkfnm,bnj->bkfjm", by_subcarrier, projector).flatten(2, 3)
    guessed = cascade - measured
    kept = _kept(power(guessed), answer.predicted_error(), (shown - power(measured)).clamp_min(0))
    return with_cascade(answer, measured + kept[:, None] * guessed, answer.cascade_error())


def _hop_by_hop(problem: Problem, answer: Answer, shown: Tensor) -> Answer:
    """With one setting, the known rows fix each hop's scale. Hr Φ Hb is measured directly, and stays as it is."""
    assert answer.h_r is not None and answer.h_b is not None
    known = problem.sizes.known_rows
    # Hb is judged by the power that it sends through the known rows, which may be stronger or weaker than the others.
    excess = positive(row_power(problem.y) - answer.noise_var)
    shown_in_known = shown * frame_mean(excess[:, :known]) / frame_mean(excess)
    gains = row_power(problem.known_rows.mT)
    energies = row_power(answer.h_b.mean)
    h_b_power = frame_mean(gains * energies)
    # Elements that cancel in the known rows can grow unchecked. Power far beyond what y shows is error.
    is_unsolved = (frame_mean(answer.h_b.var) > _GOOD * frame_mean(energies)) & (known < problem.sizes.elements)
    surplus = (h_b_power - shown_in_known) * (is_unsolved & (h_b_power > _FAR_BEYOND * shown_in_known))
    h_b_kept = _kept(h_b_power, frame_mean(gains * answer.h_b.var).maximum(surplus), shown_in_known)
    h_r = answer.h_r.mean
    if known < h_r.shape[1]:
        rows = Belief(h_r[:, known:], answer.h_r.var[:, known:])
        own = frame_mean(abs2(rows.mean) * energies.mT)
        rows_kept = (_kept(own, frame_mean(product_error(rows, answer.h_b)), shown) / positive(h_b_kept)).clamp_max(1)
        # A few unresolved rows can hold nearly all the error. The others are left as they are.
        is_poor = (rows.var * energies.mT).mean(2, keepdim=True) > _GOOD * own
        h_r = torch.cat([h_r[:, :known], rows.mean * rows_kept.where(is_poor, 1)], 1)
    return replace(
        answer,
        h_r=Belief(h_r, answer.h_r.var),
        h_b=Belief(answer.h_b.mean * h_b_kept, answer.h_b.var),
        cascade=None if answer.cascade is None else h_r[..., None] * (answer.h_b.mean * h_b_kept)[:, None],
    )


def within_shown_power(problem: Problem, answer: Answer) -> Answer:
    """Shrink a poor estimate of the reflection to the power that y shows."""
    if answer.h_r is None or (problem.statistics is not None and problem.statistics.has_means):
        return answer
    shown = shown_power(problem, answer).to(answer.noise_var)
    if answer.unconfirmed is not None:
        answer = replace(answer.shrunk((1 - answer.unconfirmed).clamp_min(LEAST_KEPT)), unconfirmed=None)
    if problem.sizes.known_rows and problem.schedule.shape[1] == 1:
        return _hop_by_hop(problem, answer, shown)
    # A run that diverges in its first step leaves its empty start, whose variances are zero too.
    answer = again(answer, answer.cascade_power() + answer.predicted_error() == 0, without_estimate, problem)
    own = answer.cascade_power()
    error = answer.predicted_error()
    shown = _by_the_evidence(shown, problem, answer)
    shown = _by_the_pilots(shown, problem, answer, (_kept(own, error, shown) < 1 - _GOOD) & ~problem.noise_is_known)
    kept = _kept(own, error, shown)
    if problem.band is not None and problem.band.is_comb:
        return answer.shrunk(kept)
    # The settings' channels may be good where the cascade is not, so shrink all only as far as they are noise.
    fitted_noise = fitted_values(problem, answer) * answer.noise_var / heard_samples(problem)
    noise_share = fitted_noise / positive(
        power(answer.channel - answer.direct_channel()) * problem.sizes.users * power(answer.x.mean)
    )
    answer = answer.shrunk(_as_far_as_poor(kept, noise_share.to(kept)))
    is_plain = problem.surface is None and answer.motion is None and not problem.sizes.known_rows
    if not is_plain or problem.schedule.shape[1] >= problem.sizes.elements:
        return answer
    return again(answer, _kept(answer.cascade_power(), error, shown) < 1 - _GOOD, _beyond_the_settings, problem, shown)


def without_estimate(answer: Answer, problem: Problem) -> Answer:
    """Return zero for all that is unknown, with the prior's variance, as a poor fit."""
    pilots, is_data = problem.spread_pilots()
    zero: Answer = map_frames(torch.zeros_like, answer)
    one = torch.ones_like(problem.noise_var)
    return replace(
        zero,
        x=Belief(pilots, is_data.expand_as(pilots)),
        h_r=zero.h_r and Belief(zero.h_r.mean, zero.h_r.var + 1),
        h_b=zero.h_b and Belief(zero.h_b.mean, zero.h_b.var + 1),
        cascade_var=map_frames(one[:, None].add, zero.cascade_var),
        noise_var=answer.noise_var,
        status=answer.status,
        misfit=power(problem.y),
        poor_fit=one > 0,
    )
