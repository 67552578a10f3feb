"""`ScheduledEM`: the joint receiver that assumes no geometry. It runs the model that suits the frame."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial, reduce
from types import MappingProxyType

import torch
from torch import Tensor

from rismp_torch.diagnosis.residual import is_unexplained
from rismp_torch.errors import InputError
from rismp_torch.numerics.batches import take_frames
from rismp_torch.numerics.tensors import frame_mean, positive, power
from rismp_torch.problem.answer import Answer
from rismp_torch.problem.checks import check_switch
from rismp_torch.problem.description import fitted_values, heard_samples
from rismp_torch.problem.design import is_even
from rismp_torch.problem.problem import Problem
from rismp_torch.problem.sizes import MOST_USERS_FOR_CASCADE
from rismp_torch.problem.solution import Solution, Status
from rismp_torch.receivers.calibration.schedule import is_locked
from rismp_torch.receivers.choice import blend, blend_with_unaided, left_out_error, pick
from rismp_torch.receivers.joint.driver import JointReceiver, JointState, Model
from rismp_torch.receivers.models import alternating
from rismp_torch.receivers.models.cascade.model import CascadeModel
from rismp_torch.receivers.models.hops.model import HopModel
from rismp_torch.receivers.models.hops.priors import knows_a_hop
from rismp_torch.receivers.models.linear import LinearModel, columns_of
from rismp_torch.receivers.models.moving import CYCLES, MovingFit, MovingModel
from rismp_torch.receivers.progress import Tally
from rismp_torch.receivers.rerun import again, apart
from rismp_torch.receivers.stage import Stage

_NONLINEAR = 0.3  # The chance that the hops are wrong, if their predicted error is as large as the linear estimate's.
_TRIED = 25  # Iterations for each speed that is tried. A fit at the right one needs a third of that.
_SATURATED = 0.85  # A fit whose degrees of freedom reach this share of the samples matches almost any y.
_CROWDED, _STARTS = 0.65, 5  # Compare 5 starts once a fit's degrees of freedom exceed 65% of the samples.
_AS_GOOD = 1.3  # A start within this factor of the least residual fits as well. Wrong hops leave twice the least.
_MOVED = 2.0  # Distrust data that move the pilots' estimate by this many times its error. The mean is below 1.
_POOR_START = 0.05  # The error of the pilots' estimate, from which the first symbols may be wrong.
_MOSTLY_ERROR = 0.5  # The predicted error, over the power of the estimate.
_FAR_AHEAD = 0.05  # Hops that predict under this share of the linear estimate's error are not blended with it.


def _knows_more(problem: Problem) -> bool:
    """Tell whether anything is known of the hops beyond the frame."""
    is_sparse = problem.names_prior and not (problem.h_r_prior.is_gaussian and problem.h_b_prior.is_gaussian)
    return bool(problem.sizes.known_rows) or problem.statistics is not None or is_sparse


def _only_rank_shows_noise(problem: Problem) -> Tensor:
    """Tell (B, 1, 1) whether N0 is unknown and an unconstrained cascade would fit y exactly, leaving no residual."""
    is_square = problem.sizes.elements <= columns_of(problem) / problem.sizes.users <= 1.1 * problem.sizes.elements + 1
    return problem.noise_is_open & (is_square and not problem.data_slots)


def _suits_cascade_model(problem: Problem) -> Tensor:
    """Tell (B, 1, 1) whether EP on the cascade does as well as Newton's method on the hops."""
    sizes = problem.sizes
    if sizes.users > MOST_USERS_FOR_CASCADE:
        return torch.zeros_like(problem.noise_var, dtype=torch.bool)
    # With one user or one antenna, an element's cascade has rank one whatever it is.
    return is_even(problem, fairly=True) & ~(_only_rank_shows_noise(problem) & (min(sizes.users, sizes.antennas) > 1))


def _beside(best: Answer, tried: list[Answer], is_as_likely: Tensor) -> Answer:
    """Note how much of ``best`` is not in the mean of those ``tried`` that ``is_as_likely`` (tried, B, 1, 1) marks."""
    cascade = best.whole_cascade()
    shared = torch.stack([frame_mean((cascade.conj() * other.whole_cascade()).real) for other in tried])
    mean = (shared * is_as_likely).sum(0) / is_as_likely.sum(0).clamp_min(1)
    confirmed = (mean / positive(power(cascade))).clamp(0, 1)
    return replace(best, unconfirmed=1 - confirmed * (1 if best.unconfirmed is None else 1 - best.unconfirmed))


class ScheduledEM(JointReceiver):
    """The joint receiver for any settings and any pilots. It needs no known rows, and assumes no geometry.

    It fits two Gaussian hops, with all that is known of them. If nothing is, and every setting measures all users and
    elements alike, expectation propagation on the cascade does as well in less time. The estimate is then weighed
    against one that assumes less.

    Args:
        max_iterations: the cap on each of its two stages.
        low_rank: also learn the spatial modes of Hr, and the power in each.
    """

    trainable: tuple[str, ...] = ("damping", "noise", "x_noise", "cascade_noise", "cascade_power")
    uses_statistics = seeks_faults = uses_data = True
    features: Mapping[str, str] = MappingProxyType(dict.fromkeys(("surface", "doppler", "combiners"), "uses"))

    def __init__(self, *, max_iterations: int = 200, low_rank: bool = True) -> None:
        super().__init__(max_iterations=max_iterations)
        self.low_rank = check_switch("low_rank", low_rank)

    def solve(self, problem: Problem, tally: Tally) -> Answer:
        """Alternate between the hops first, and run the heavier models only on the frames that need them."""
        is_plain = problem.doppler is None and problem.schedule.shape[1] > 1 and not _knows_more(problem)
        if not is_plain or not alternating.suits(problem) or problem.has_holes.any():
            return super().solve(problem, tally)
        same_pilots = alternating.has_same_pilots(problem)
        return apart(same_pilots, self._cheapest_first, same_pilots, problem, tally)

    def _cheapest_first(self, same_pilots: Tensor, problem: Problem, tally: Tally) -> Answer:
        model = alternating.AlternatingModel(bool(same_pilots.all()), self.uses_data)
        most = min(alternating.MOST_ITERATIONS, self.max_iterations)
        stages = [replace(stage, max_iterations=most) for stage in self.stages_of(model, problem)]
        state, status, start_iterations = self.run_stages(problem, tally, stages)
        answer = self.answer(problem, state, status, start_iterations)
        is_done = (status == Status.CONVERGED).view(-1, 1, 1) & ~is_unexplained(problem, answer)
        is_enough = alternating.is_enough(state.fit, answer, model.same_pilots)
        heavier = super().solve
        return again(answer, ~(is_done & is_enough), lambda _, *run: heavier(*run), problem, tally)

    def kinds(self, problem: Problem) -> Tensor | None:
        if problem.doppler is not None or problem.surface is not None or problem.schedule.shape[1] == 1:
            return None
        return (
            None
            if _knows_more(problem)
            else torch.cat([_suits_cascade_model(problem), _only_rank_shows_noise(problem)], 1)
        )

    def model_for(self, problem: Problem) -> Model:
        sizes = problem.sizes
        known = problem.statistics
        if problem.doppler is not None or problem.surface is not None:
            return self._hops(problem)
        if problem.schedule.shape[1] == 1:
            tells_hops = (known is not None and known.has_means) or (sizes.known_rows and not problem.direct_path)
            return HopModel(self.low_rank) if tells_hops else LinearModel()
        if _knows_more(problem):
            return HopModel(self.low_rank)
        if _suits_cascade_model(take_frames(problem, [0])):
            return CascadeModel(self.low_rank)
        has_rank = min(sizes.users, sizes.antennas) > 1
        # With half as many measurements at an antenna as elements, the hops gain under 1 dB in ten times the time.
        return HopModel(self.low_rank) if has_rank and 2 * columns_of(problem) > sizes.elements else LinearModel()

    def _hops(self, problem: Problem, cycles: float = CYCLES[0], uses_data: bool = True, attempt: int = 0) -> Model:
        """Return the model of the hops. Users that move have the shifts that are told, or else these ``cycles``."""
        hops = HopModel(self.low_rank, uses_data, attempt)
        sizes = problem.sizes
        if problem.doppler is None:
            return hops
        shifts = problem.doppler if isinstance(problem.doppler, tuple) else (cycles / sizes.slots,) * sizes.users
        return MovingModel(hops, shifts, problem)

    def _at_best_speed(self, speed: int, best: Answer, problem: Problem, tally: Tally, has_gained: Tensor) -> Answer:
        """Try the speeds in `CYCLES` from this one on, until two in a row predict a left-out sample no better."""
        rival = JointReceiver(self._hops(problem, CYCLES[speed]), max_iterations=min(self.max_iterations, _TRIED))
        new = replace(rival.solve(problem, tally), status=best.status)
        gains = left_out_error(problem, new) < left_out_error(problem, best)
        assert new.freedom is not None
        has_room = new.freedom < _SATURATED * heard_samples(problem)
        goes_on = (gains | has_gained) & has_room & (speed + 1 < len(CYCLES))
        return again(pick(best, new, gains), goes_on, partial(self._at_best_speed, speed + 1), problem, tally, gains)

    def _from_best_start(self, first: Answer, problem: Problem, tally: Tally, uses_data: bool = True) -> Answer:
        """With few spare samples, wrong hops fit too. Keep the best of several starts; their spread is its error."""

        def misfit(answer: Answer) -> Tensor:
            return answer.misfit if uses_data else power(problem.residual(answer)[..., list(problem.pilot_slots)])

        tried = [first]
        for attempt in range(1, _STARTS):
            rival = JointReceiver(
                self._hops(problem, uses_data=uses_data, attempt=attempt), max_iterations=self.max_iterations
            )
            tried.append(rival.solve(problem, tally))
        best = reduce(lambda one, other: pick(one, other, misfit(other) < misfit(one)), tried)
        gaps = torch.stack([power(best.whole_cascade() - other.whole_cascade()) for other in tried])
        fits_as_well = torch.stack([misfit(other) < _AS_GOOD * misfit(best) for other in tried])
        # Use the distance to the farthest start that fits about as well, and at least that to the nearest other start.
        gap = (gaps * fits_as_well).amax(0).maximum(gaps.sort(0).values[1])
        # All starts get the same filled-in samples. Without spare ones, that alone makes them agree.
        heard = heard_samples(problem) * (1 if uses_data else problem.sizes.pilots / problem.sizes.slots)
        is_unchecked = problem.has_holes & (fitted_values(problem, best) > _SATURATED * heard)
        gap = gap.maximum(is_unchecked * best.cascade_power())
        best = best.widened((gap / positive(2 * best.predicted_error())).clamp_min(1))
        return _beside(best, tried, fits_as_well)

    def _or_pilots_alone(self, joint: Answer, problem: Problem, tally: Tally) -> Answer:
        """Keep the pilots' estimate if the data moved it far beyond its error: wrong symbols confirm wrong hops."""
        rival = JointReceiver(self._hops(problem, uses_data=False), max_iterations=self.max_iterations)
        alone = self._from_best_start(rival.solve(problem, tally), problem, tally, uses_data=False)
        moved = power(joint.whole_cascade() - alone.whole_cascade())
        # A fit without spare samples would match any symbols, so the data do not lower its error.
        is_unchecked = fitted_values(problem, joint) > _SATURATED * heard_samples(problem)
        joint = joint.widened((is_unchecked * alone.predicted_error() / positive(joint.predicted_error())).clamp_min(1))
        # Through a channel that is still mostly error, the symbols are guesses, and either fit may be the better.
        is_guessed = joint.predicted_error() > _MOSTLY_ERROR * joint.cascade_power()
        joint = _beside(joint, [joint, alone], torch.stack([torch.ones_like(is_guessed), is_guessed]))
        return pick(joint, alone, moved > _MOVED * alone.predicted_error())

    def unrolled_stages(self, problem: Problem) -> tuple[Stage, Stage]:
        """Unroll EP on the cascade wherever it applies, since most of the trainable values belong to it."""
        sizes = problem.sizes
        if problem.doppler == "auto":
            raise InputError("an Unrolled receiver cannot learn doppler; give its value")
        knows_more = sizes.known_rows or problem.statistics or problem.surface or problem.doppler
        if sizes.phase_blocks == 1 or knows_more or sizes.users > MOST_USERS_FOR_CASCADE:
            return super().unrolled_stages(replace(problem, names_prior=False))
        return JointReceiver(CascadeModel(self.low_rank)).unrolled_stages(problem)

    def final_solution(self, problem: Problem, state: JointState) -> Solution:
        solution = super().final_solution(problem, state)
        return replace(solution, poor_fit=is_locked(problem, solution)) if problem.data_slots else solution

    def _against_less(self, problem: Problem, state: JointState, answer: Answer, tally: Tally) -> Answer:
        """Blend ``answer`` with that of a model that assumes less, in the frames where its own may not hold."""
        failed = answer.poor_fit
        assert failed is not None
        # Wrong symbols confirm a wrong channel. The pilots alone then give a better one, and its true error.
        wanted = failed & bool(problem.data_slots)
        is_cascade = isinstance(state.model, CascadeModel)
        model = CascadeModel(self.low_rank, uses_data=False) if is_cascade else LinearModel(uses_data=False)
        is_hops = isinstance(state.model, HopModel)
        if is_hops:
            wanted = failed | (answer.predicted_error() > _FAR_AHEAD * state.fit.linear_error)
            if _only_rank_shows_noise(problem).all():
                # The linear model fits every sample there, and its guess at the noise would put good hops in doubt.
                wanted, problem = torch.ones_like(failed), problem.at_noise(answer.noise_var)
        rival = JointReceiver(model, max_iterations=self.max_iterations)

        def blended(ours: Answer, some: Problem, tally: Tally, failed: Tensor) -> Answer:
            plainer = rival.solve(some, tally)
            # The hops' variances are linearised. What that misses grows as the square of their error.
            share = (ours.predicted_error() / positive(plainer.predicted_error())).clamp_max(1)
            doubt = (is_hops * _NONLINEAR * share.square()).maximum(failed.to(share))
            return replace(blend(some, ours, plainer, doubt), poor_fit=ours.poor_fit)

        return again(answer, wanted, blended, problem, tally, failed)

    def weigh_rivals(self, problem: Problem, state: JointState, answer: Answer, tally: Tally) -> Answer:
        if problem.doppler == "auto":
            return self._at_best_speed(1, answer, problem, tally, torch.ones_like(answer.misfit, dtype=torch.bool))
        if problem.surface is not None and not knows_a_hop(problem):
            fit = state.fit.still if isinstance(state.fit, MovingFit) else state.fit
            is_crowded = fit.freedom > _CROWDED * fit.evidence.columns[0][0].numel()
            answer = again(answer, is_crowded, self._from_best_start, problem, tally)
            return again(answer, state.pilot_error > _POOR_START, self._or_pilots_alone, problem, tally)
        # The other rivals take the surface as diagonal and the users as still.
        if problem.schedule.shape[1] == 1 or problem.surface is not None or problem.doppler is not None:
            return answer
        if _knows_more(problem) and isinstance(state.model, HopModel):
            rival = ScheduledEM(max_iterations=self.max_iterations, low_rank=self.low_rank)
            blended = blend_with_unaided(problem, answer, rival.solve(problem.knowing_nothing(), tally))
            return replace(blended, poor_fit=answer.poor_fit)
        return self._against_less(problem, state, answer, tally)
