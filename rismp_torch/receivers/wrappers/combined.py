"""Any receiver behind analogue combiners, by expectation propagation between it and the combiners.

The receiver gets a full y at the antennas: its own last fit, plus the residual behind the combiners, divided by the
share of the dimensions that they keep. The error of that y counts as white noise, whose level falls from round to
round. This is generalised VAMP (Schniter, Rangan and Fletcher, 2016), with the receiver as its denoiser.
"""

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from rismp_torch.errors import InputError
from rismp_torch.layers.schedule.detection import Detector
from rismp_torch.numerics.batches import where_frames
from rismp_torch.numerics.probes import probes
from rismp_torch.numerics.tensors import abs2, damp, frame_mean, frame_sum, positive, power, real_inner, transmit
from rismp_torch.priors import Constellation
from rismp_torch.problem.answer import Answer
from rismp_torch.problem.description import fitted_values
from rismp_torch.problem.problem import NO_FAULTS, Problem
from rismp_torch.problem.solution import Status
from rismp_torch.receivers.baselines.detection import detect_linearly
from rismp_torch.receivers.choice import pick
from rismp_torch.receivers.joint.detection import detect_through
from rismp_torch.receivers.progress import Run, Tally
from rismp_torch.receivers.rerun import again
from rismp_torch.receivers.solver import Solver
from rismp_torch.receivers.wrappers.corrections import corrected, effect_of

_MOST_ROUNDS = 60
_DAMPING = 0.8  # At the start. It falls in a frame whose residual rises, as under combiners that are far from random.
_SETTLED = 0.01  # Stop once a round's squared change of the fit is below this share of its error.
_PATIENCE = 4  # Stop after so many rounds without progress. A search for paths or atoms jitters for ever.
_SLACK = 1.3  # Undo a round whose residual exceeds the last by this factor.
_PROBE = 0.2  # The power of a random perturbation of y, over the noise: enough for a search to pick other paths.
_SURE = 0.02  # The variance below which a slot's symbols count as pilots.


@dataclass(frozen=True)
class _Message:
    """What the receiver is given: ``y`` (B, K, T), and its ``noise_var`` (B, 1, 1)."""

    y: Tensor
    noise_var: Tensor


@dataclass(frozen=True)
class _Course:
    """How the rounds have gone so far. The numbers are (B, 1, 1).

    Attributes:
        kept: the last message whose fit was not undone.
        damping: of the next message.
        least_noise, least_move: the lowest level of any message, and the smallest squared change of the fit.
        idle: the rounds since either of those last fell.
    """

    kept: _Message
    damping: Tensor
    least_noise: Tensor
    least_move: Tensor
    idle: Tensor

    @classmethod
    def start(cls, message: _Message) -> "_Course":
        zero = torch.zeros_like(message.noise_var)
        return cls(message, zero + _DAMPING, zero + torch.inf, zero + torch.inf, zero)

    def after(self, noise_var: Tensor, moved: Tensor, has_risen: Tensor, message: _Message) -> "_Course":
        has_gained = ((noise_var < 0.97 * self.least_noise) | (moved < 0.8 * self.least_move)) & ~has_risen
        return _Course(
            where_frames(has_risen, self.kept, message),
            self.damping * torch.where(has_risen, 0.7, 1),
            self.least_noise.minimum(noise_var).where(has_gained, self.least_noise),
            self.least_move.minimum(moved).where(has_gained, self.least_move),
            (self.idle + 1) * ~has_gained,
        )


@dataclass(frozen=True)
class _Link:
    """The real ``frames``, the ``plain`` ones without combiners that the receiver sees, and the known symbols ``x``.

    ``used`` (B, 1, T) is 1 in the slots of those symbols.
    """

    frames: Problem
    plain: Problem
    x: Tensor
    used: Tensor

    @classmethod
    def of(cls, frames: Problem, plain: Problem, x: Tensor, is_known: Tensor) -> "_Link":
        assert frames.combiners is not None
        used = (is_known & frames.combiners.any(3).any(2)[:, None]).expand(len(x), 1, -1)
        valid = None if used.all() else used.expand_as(frames.y)
        plain = replace(plain, combiners=None, faults=NO_FAULTS, valid=valid)
        return cls(frames, plain, x * used, used.to(frames.noise_var))

    @property
    def samples(self) -> tuple[Tensor, Tensor]:
        """The samples (B, 1, 1) in the slots in use: at the antennas, and behind the combiners."""
        assert self.frames.combiners is not None
        ranks = abs2(self.frames.combiners).sum((2, 3))[:, None]
        return frame_sum(self.used) * self.frames.y.shape[1], frame_sum(ranks * self.used)

    def residual(self, fit: Tensor) -> Tensor:
        """Return what the combiners have heard of y minus ``fit``, (B, K, T)."""
        return (self.frames.y - self.frames.heard(fit)) * self.used

    def message(self, mean: Tensor, var: Tensor) -> _Message:
        """Return the extrinsic message, given a prediction of y's signal with this ``mean`` and ``var``."""
        every, heard = self.samples
        residual = self.residual(mean)
        level = frame_sum(abs2(residual)) / heard
        noise_var = (level * every / heard - var.minimum(level)).maximum(self.frames.noise_min)
        return _Message(mean + residual * (every / heard), positive(noise_var))

    def checked(self, answer: Answer, freedom: Tensor) -> Answer:
        """Return the receiver's ``answer`` with the residual and the noise level of the real frames."""
        energy = frame_sum(abs2(self.residual(transmit(answer.channel, self.x))))
        noise_var = self.frames.bound_noise(energy / (self.samples[1] - freedom).clamp_min(1))
        misfit = energy / self.frames.y[0].numel()
        return replace(answer, noise_var=noise_var, misfit=misfit, freedom=freedom, corrected=None, poor_fit=None)


def _measured_freedom(run: Run, plain: Problem, link: _Link, fit: Tensor, tally: Tally) -> Tensor:
    """Return a search's degrees of freedom (B, 1, 1), from how far its ``fit`` follows a random perturbation of y.

    The best of many candidates follows the noise much further than the count of its parameters says.
    """
    change = probes(plain.y, 1)[:, 0] * link.used * (_PROBE * plain.noise_var).sqrt()
    other = run(
        replace(plain, y=plain.y + change).at_noise(plain.noise_var * (1 + _PROBE)), replace(tally, callback=None)
    )
    return real_inner(change, transmit(other.channel, link.x) - fit).to(fit.real) / (_PROBE * plain.noise_var)


def _rounds(
    run: Run,
    searches: bool,
    rounds: int,
    old: Answer | None,
    link: _Link,
    message: _Message,
    course: _Course,
    tally: Tally,
) -> Answer:
    """Run the receiver on ``message``, and go on with the frames whose fit still moves."""
    plain = replace(link.plain, y=message.y).at_noise(message.noise_var)
    answer = run(plain, tally)
    every, heard = link.samples
    fit = transmit(answer.channel, link.x)
    freedom = fitted_values(plain, answer)
    if searches:
        freedom = freedom.maximum(_measured_freedom(run, plain, link, fit, tally))
    freedom = freedom.minimum(0.98 * heard)
    answer = link.checked(answer, freedom)
    share = freedom / every
    # The Onsager correction: without the share taken from its input, the fit's error is independent of the combiners.
    unseen = (fit - share * message.y) / (1 - share)
    var = share * message.noise_var / (1 - share)
    if searches:
        shown = frame_sum(abs2(link.residual(unseen))) / heard - answer.noise_var * (1 + 3 * heard.rsqrt())
        answer = answer.widened((shown / positive(answer.predicted_error() * plain.signal_power)).clamp_min(1))
    new = link.message(unseen, var)
    moved = frame_sum(abs2(fit if old is None else fit - transmit(old.channel, link.x)))
    moved = moved / positive(var * every * course.damping.square())

    # A fit that explains less than the last has overshot. It is undone, and the next is more cautious.
    has_risen = answer.misfit > (power(link.frames.y * link.used) if old is None else _SLACK * old.misfit)
    answer = answer if old is None else pick(answer, old, has_risen)
    course = course.after(new.noise_var, moved, has_risen, message)
    goes_on = (moved > _SETTLED) | (new.noise_var < (1 - _SETTLED) * message.noise_var)
    goes_on = goes_on & (course.idle < _PATIENCE)
    if rounds == 1:
        return replace(answer, status=answer.status.masked_fill(goes_on.flatten(), Status.OUT_OF_ITERATIONS))
    new = where_frames(has_risen, _Message(message.y, 3 * message.noise_var), new)
    deviation = damp(course.kept.noise_var.sqrt(), new.noise_var.sqrt(), course.damping)
    new = _Message(damp(course.kept.y, new.y, course.damping), deviation.square())
    return again(answer, goes_on, partial(_rounds, run, searches, rounds - 1), link, new, course, tally)


def _by_least_squares(run: Run, solver: Solver, link: _Link, tally: Tally) -> Answer:
    """Run least squares once, on a y completed by its own fit. That gives exactly its estimate behind the combiners."""
    if (fit := solver.filling(link.frames)) is None:
        raise InputError(f"{type(solver).__name__} takes combiners only behind a diagonal surface; use algorithm=auto")
    answer = run(replace(link.plain, y=fit * link.used + link.residual(fit)), tally)
    sizes = link.frames.sizes
    heard = link.samples[1]
    rows = sizes.antennas * link.frames.subcarrier_count
    unknowns = rows * (min(sizes.elements, link.frames.schedule.shape[1]) + link.frames.direct_path) * sizes.users
    answer = link.checked(answer, heard.clamp_max(unknowns))
    # The error of least squares on random measurements, and what those leave unmeasured.
    error = answer.noise_var * rows / (heard - unknowns).abs().clamp_min(1) * (heard / unknowns).clamp_max(1)
    error = error + (1 - heard.clamp_max(unknowns) / (rows * sizes.elements * sizes.users)).clamp_min(0)
    return answer.widened(error / positive(answer.predicted_error()))


def _with_data(solver: Solver, problem: Problem, answer: Answer) -> Answer:
    """Detect the data through what each slot's combiner hears of the channel."""
    assert problem.combiners is not None
    channel = answer.channel.repeat_interleave(problem.y.shape[2] // answer.channel.shape[1], 1)
    channel = problem.combiners @ (problem.combiners.mH @ channel)
    masked = corrected(problem, effect_of(problem))
    noise_var = answer.noise_var + answer.predicted_error() * problem.signal_power
    if solver.seeks_faults:
        symbols = detect_through(Detector(), masked, masked.x_prior, problem.y, channel, noise_var)
        x, message = symbols.x, problem.data_message(symbols.message)
    else:
        x, message = detect_linearly(masked, channel, noise_var, getattr(solver, "lmmse", False), exact_channel=True)
    answer = replace(answer, x=x, llr=masked.x_prior.llr(message))
    return replace(answer, misfit=power(problem.residual(answer)))


def behind_combiners(run: Run, solver: Solver, problem: Problem, tally: Tally) -> Answer:
    """Return the answer of ``run``, which wraps ``solver``, to frames that have ``combiners``."""
    pilots, is_data = problem.spread_pilots()
    link = _Link.of(problem, problem, pilots, is_data == 0)
    rounds = partial(_rounds, run, solver.uses_shape, _MOST_ROUNDS, None)
    if solver.is_least_squares:
        answer = _by_least_squares(run, solver, link, tally)
    else:
        unknown = frame_sum(abs2(problem.y) * link.used) / link.samples[1] - problem.noise_var
        message = link.message(0 * problem.y, unknown.clamp_min(0))
        answer = rounds(link, message, _Course.start(message), tally)
    if not problem.data_slots:
        return answer
    answer = _with_data(solver, problem, answer)
    if not (solver.seeks_faults and isinstance(problem.x_prior, Constellation)):
        return answer

    # Slots whose symbols are sure are further pilots.
    slots = tuple(range(problem.y.shape[2]))
    band = problem.band
    band = band and replace(band, pilot_places=tuple(range(len(band))), pilot_slots=slots[: band.slots])
    is_sure = answer.x.var.amax(1, keepdim=True) < _SURE
    plain = replace(problem, pilots=answer.x.mean * is_sure, pilot_slots=slots, band=band, data_mask=None)
    link = _Link.of(problem, plain, answer.x.mean, is_sure)
    error = frame_mean(answer.predicted_error()) * problem.signal_power
    message = link.message(transmit(answer.channel, link.x), error)
    return _with_data(solver, problem, rounds(link, message, _Course.start(message), tally))
