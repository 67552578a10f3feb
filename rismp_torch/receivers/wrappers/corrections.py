"""Frames with their masks and impairments taken out, and those impairments refitted to what a receiver leaves."""

from dataclasses import replace

import torch
from torch import Tensor

from rismp_torch.impairments.additive import LostSamples
from rismp_torch.impairments.base import Air, Effect, Impairment, Leftover
from rismp_torch.impairments.carrier import CarrierOffset, traded_with_phases
from rismp_torch.impairments.hardware import Chains
from rismp_torch.impairments.settings import PhaseNoise
from rismp_torch.numerics.batches import map_frames
from rismp_torch.numerics.tensors import abs2, frame_sum, positive, power, to_device
from rismp_torch.priors.base import Belief
from rismp_torch.priors.scaled import ScaledSymbols
from rismp_torch.problem.answer import Answer, Corrected
from rismp_torch.problem.description import coefficient_cost
from rismp_torch.problem.normalise import signal_unit
from rismp_torch.problem.problem import NO_FAULTS, Problem
from rismp_torch.problem.solution import Solution
from rismp_torch.problem.units import Units


def effect_of(problem: Problem) -> Effect:
    """Return what the masks do, together with those impairments that have a value so far."""
    weights = None if problem.valid is None else problem.valid.any(1, keepdim=True).to(problem.noise_var)
    sent = None if problem.data_mask is None else 1 - problem.spread_pilots()[1] * ~problem.data_mask
    air = Air.of(problem)
    valued = zip(problem.faults.impairments, problem.impairment_values, strict=False)
    effects = (impairment.effect(value, air) for impairment, value in valued)
    return Effect.of_all([Effect(weights=weights, symbol_gain=sent), *effects])


def corrected(problem: Problem, effect: Effect) -> Problem:
    """Return the frames without ``effect``. They obey the plain model."""
    plain = replace(problem, y=effect.removed(problem.y), cells=None, faults=NO_FAULTS, impairment_values=())
    if effect.phases is not None:
        plain = replace(plain, phases=effect.phases)
    if (gain := effect.on_symbols) is None:
        return plain
    gain = gain.expand(-1, problem.sizes.users, -1)
    plain = replace(plain, pilots=problem.pilots * gain[..., to_device(problem.pilot_slots, gain.device)])
    if not problem.data_slots:
        return plain
    return replace(plain, x_prior=ScaledSymbols(problem.x_prior, gain[..., to_device(problem.data_slots, gain.device)]))


def _without_gain(x: Tensor, gain: Tensor | None) -> Tensor:
    """Return X without the ``gain`` on it; 0 where that leaves nothing."""
    return x if gain is None else x * (gain.conj() / positive(abs2(gain)))


def with_first_values(problem: Problem) -> Problem:
    """Return the frames with each impairment's start, from the pilots that the earlier impairments leave."""
    problem = replace(problem, impairment_values=())
    for impairment in problem.faults.impairments:
        effect = effect_of(problem)
        value = impairment.start(Leftover.of_pilots(corrected(problem, effect), effect))
        problem = replace(problem, impairment_values=(*problem.impairment_values, value))
    return problem


def leftover(problem: Problem, solution: Solution) -> Leftover:
    """Return what ``solution``, which was fitted to the corrected frames, leaves of them."""
    effect = effect_of(problem)
    return Leftover.of_solution(corrected(problem, effect), effect, solution)


def refitted(problem: Problem, first: Leftover) -> tuple[Problem, Leftover, Tensor]:
    """Refit each impairment in turn to what a fit has left.

    Returns:
        The frames with the new values, what is left then, and how many samples' worth (B, 1, 1) the residual has moved.
    """
    left = first
    sent = _without_gain(first.x, first.effect.on_symbols)
    values = list(problem.impairment_values)
    kinds = list(map(type, problem.faults.impairments))
    for index, impairment in enumerate(problem.faults.impairments):
        values[index] = impairment.refit(values[index], left)
        if kinds[index] is PhaseNoise and CarrierOffset in kinds:
            other = kinds.index(CarrierOffset)
            values[other], values[index] = traded_with_phases(values[other], values[index], left)
        problem = replace(problem, impairment_values=tuple(values))
        effect = effect_of(problem)
        if effect.phases is not None and left.hops is not None:
            left = left.with_channel_for(effect.phases)
        x = sent if effect.on_symbols is None else sent * effect.on_symbols
        left = replace(left, problem=corrected(problem, effect), effect=effect, x=x)
    return problem, left, frame_sum(abs2(left.residual - first.residual)) / positive(power(first.residual))


def measured_again(problem: Problem) -> tuple[Problem, Units]:
    """Return the frames with their noise range, and their units, both measured again with the impairments removed."""
    effect = effect_of(with_first_values(problem))
    plain = corrected(problem, effect)
    heard = 1 if effect.weights is None else positive(power(effect.weights))
    total = power(plain.y) / heard
    if problem.faults.impairments:
        shown = Leftover.of_pilots(plain, effect).spare_noise()
        guess = torch.minimum(problem.noise_var, 0.1 * total) if shown is None else shown / heard
        floor = problem.signal_power * torch.finfo(total.dtype).eps ** 1.25
        is_told = problem.noise_is_told
        problem = replace(
            problem,
            noise_var=problem.noise_var.where(is_told, guess.minimum(total / 2).clamp_min(floor)),
            noise_min=problem.noise_min.where(is_told, floor),
            noise_max=problem.noise_max.where(is_told, total.clamp_min(floor)),
        )
    sent = 1 if effect.symbol_gain is None else positive(power(effect.symbol_gain))
    y_unit = signal_unit(total, problem.noise_var, problem.signal_power * sent)
    return problem, Units.of(y_unit if problem.statistics is None else torch.ones_like(y_unit))


def _name(impairment: Impairment) -> str:
    return impairment.name or type(impairment).__name__


def _priced(problem: Problem, answer: Answer) -> Answer:
    """Add to ``answer`` the corrected frames, the impairments' description length, and which of them had an effect."""
    left = leftover(problem, answer)
    effect = left.effect
    # The noise was scaled with y, so the likelihood of y as it was received has that scale's Jacobian.
    scale = torch.ones_like(problem.y.real)
    scale = scale if effect.gain is None else scale * abs2(effect.gain)
    scale = scale if effect.weights is None else scale / effect.weights.square().where(effect.weights > 0, scale)
    nats = frame_sum(scale.log())
    freedom = torch.zeros_like(nats)
    fitted = {}
    for impairment, value in zip(problem.faults.impairments, problem.impairment_values, strict=True):
        own = impairment.effect(value, left.air)
        change = own.removed(problem.y) - problem.y
        if own.symbol_gain is not None:
            change = replace(left, x=left.x * own.symbol_gain).signal - left.signal
        if own.phases is not None and left.hops is not None:
            change = left.with_channel_for(problem.phases).signal - left.signal
        energy = frame_sum(abs2(change)) / answer.noise_var
        own_nats, own_freedom = coefficient_cost(impairment.freedom(value, left), energy)
        nats, freedom = nats + own_nats, freedom + own_freedom
        if not isinstance(impairment, LostSamples):
            fitted[_name(impairment)] = energy.flatten() > 1
    return replace(answer, corrected=Corrected(left.problem.y, answer.x.mean, freedom, nats), fitted=fitted)


def as_sent(problem: Problem, answer: Answer) -> Answer:
    """Return an ``answer`` to the corrected frames with the symbols as they were sent, and the impairments' values."""
    answer = _priced(problem, answer)
    plain = answer.corrected
    assert plain is not None
    if (gain := effect_of(problem).on_symbols) is not None:
        pilots, is_data = problem.spread_pilots()
        is_sent = is_data * (True if problem.data_mask is None else problem.data_mask)
        var = torch.where(gain == 0, 1, answer.x.var / positive(abs2(gain)))
        answer = replace(answer, x=Belief(pilots + is_sent * _without_gain(answer.x.mean, gain), var * is_sent))
    reported = {}
    for impairment, value in zip(problem.faults.impairments, problem.impairment_values, strict=True):
        if not isinstance(impairment, LostSamples):
            reported[_name(impairment)] = impairment.reported(value, problem)
        if isinstance(impairment, Chains):  # The antennas' gains are a part of the link.
            plain = replace(plain, y=plain.y * value)
            answer = replace(
                answer,
                h_r=answer.h_r and Belief(answer.h_r.mean * value, answer.h_r.var * abs2(value)),
                h_d=map_frames(value.mul, answer.h_d),
                channel=answer.channel * value[:, None],
                specular=map_frames(value[:, None].mul, answer.specular),
                cascade=map_frames(value[..., None].mul, answer.cascade),
            )
    return replace(answer, impairments=reported, values=(), corrected=plain)
