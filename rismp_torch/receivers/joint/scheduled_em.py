"""`ScheduledEM`: the joint receiver that assumes no geometry. It runs the model that suits the frame."""

from dataclasses import replace
from functools import reduce

import torch

from rismp_torch.errors import InputError
from rismp_torch.numerics.batches import take_frames, where_frames, with_frames
from rismp_torch.numerics.tensors import frame_mean, positive, power, to_device
from rismp_torch.problem import Problem, Solution
from rismp_torch.problem.checks import check_switch
from rismp_torch.problem.design import is_even
from rismp_torch.problem.sizes import MOST_USERS_FOR_CASCADE
from rismp_torch.receivers.base import Rivals
from rismp_torch.receivers.calibration import calibrate
from rismp_torch.receivers.calibration.errors import cascade_error, cascade_of, predicted_error, widened
from rismp_torch.receivers.calibration.schedule import is_locked
from rismp_torch.receivers.choice import chosen, weighed_against
from rismp_torch.receivers.joint.driver import JointReceiver, JointState, Model
from rismp_torch.receivers.models.cascade.model import CascadeModel
from rismp_torch.receivers.models.hops.model import HopFit, HopModel
from rismp_torch.receivers.models.hops.priors import knows_a_hop
from rismp_torch.receivers.models.linear import LinearModel, columns_of
from rismp_torch.receivers.models.moving import CYCLES, MovingFit, MovingModel
from rismp_torch.receivers.stage import Stage

_NONLINEAR = 0.3  # The chance that hops with the linear estimate's error are no better than it.
_TRIED = 25  # Iterations for each speed that is tried. A fit at the right one needs a third of that.
_CROWDED, _STARTS = 0.65, 5  # The share of the samples that a fit may use up before so many starts are compared.
_AS_GOOD = 1.3  # Times the least residual. Wrong hops beside the right ones leave twice as much.
_FAR_AHEAD = 0.05  # Of the linear estimate's error. Hops that predict less have nothing to gain from it.


def _knows_more(problem: Problem) -> bool:
    """Tell whether anything is known of the hops beyond the frame."""
    is_sparse = problem.names_prior and not (problem.h_r_prior.is_gaussian and problem.h_b_prior.is_gaussian)
    return bool(problem.sizes.known_rows) or problem.statistics is not None or is_sparse


def _only_rank_shows_noise(problem: Problem) -> bool:
    """Tell whether the noise is to be learned from frames that a free cascade could just fit exactly."""
    is_square = problem.sizes.elements <= columns_of(problem) / problem.sizes.users <= 1.1 * problem.sizes.elements + 1
    return is_square and not problem.data_slots and bool((problem.noise_max > 100 * problem.noise_min).any())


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
    uses_statistics = True

    def __init__(self, *, max_iterations: int = 200, low_rank: bool = True) -> None:
        super().__init__(max_iterations=max_iterations)
        self.low_rank = check_switch("low_rank", low_rank)

    def model_for(self, problem: Problem) -> Model:
        sizes, known = problem.sizes, problem.statistics
        if problem.doppler is not None:
            return self._moving(problem, CYCLES[0])
        if problem.surface is not None:
            return HopModel(self.low_rank)
        if problem.schedule.shape[1] == 1:
            tells_hops = (known is not None and known.has_means) or (sizes.known_rows and not problem.direct_path)
            return HopModel(self.low_rank) if tells_hops else LinearModel()
        if _knows_more(problem):
            return HopModel(self.low_rank)
        # With one user or one antenna, an element's cascade has rank one whatever it is.
        has_rank = min(sizes.users, sizes.antennas) > 1
        if (
            sizes.users <= MOST_USERS_FOR_CASCADE
            and is_even(problem, fairly=True)
            and not (has_rank and _only_rank_shows_noise(problem))
        ):
            return CascadeModel(self.low_rank)
        # With half as many measurements at an antenna as elements, the hops gain under 1 dB in ten times the time.
        return HopModel(self.low_rank) if has_rank and 2 * columns_of(problem) > sizes.elements else LinearModel()

    def _moving(self, problem: Problem, cycles: float) -> MovingModel:
        """Return the model for the shifts that are told, or else for so many ``cycles`` in the frame."""
        doppler, sizes = problem.doppler, problem.sizes
        shifts = doppler if isinstance(doppler, tuple) else (cycles / sizes.slots,) * sizes.users
        return MovingModel(HopModel(self.low_rank), shifts, problem)

    def _at_best_speed(self, problem: Problem, fit: MovingFit, solution: Solution, rivals: Rivals) -> Solution:
        """Try faster users, until two speeds in a row predict a left-out sample no better."""
        least, frames = fit.left_out_error, list(range(len(problem.y)))
        has_gained = torch.zeros_like(least, dtype=torch.bool)
        for cycles in CYCLES[1:]:
            some, index = take_frames(problem, frames), to_device(frames, problem.y.device)
            rival = JointReceiver(self._moving(some, cycles), max_iterations=min(self.max_iterations, _TRIED))
            state = rival.run_stages(some, rivals.following(frames))[0]
            error = state.fit.left_out_error
            gains = error < least[index]
            found = where_frames(gains, rival.final_solution(some, state), take_frames(solution, frames))
            solution, goes_on = with_frames(solution, index, found), gains | has_gained[index] | (cycles == CYCLES[1])
            least, has_gained = with_frames((least, has_gained), index, (error.minimum(least[index]), gains))
            if not (frames := [frames[each] for each in chosen(goes_on)]):
                break
        return solution

    def _from_best_start(self, problem: Problem, fit: HopFit, solution: Solution, rivals: Rivals) -> Solution:
        """Where few samples are spare, wrong hops fit too. Keep the best of several starts, as sure as they agree."""
        z = fit.evidence.columns[0]
        if not (frames := chosen(fit.freedom > _CROWDED * z[0].numel())):
            return solution
        some, first = take_frames((problem, (fit.residual, solution)), frames)
        tried = [first]
        for attempt in range(1, _STARTS):
            rival = JointReceiver(HopModel(self.low_rank, attempt=attempt), max_iterations=self.max_iterations)
            state = rival.run_stages(some, rivals.following(frames))[0]
            tried.append((state.residual, rival.final_solution(some, state)))
        least, best = reduce(lambda one, other: where_frames(other[0] < one[0], other, one), tried)
        gaps = torch.stack([power(cascade_of(best) - cascade_of(each)) for _, each in tried])
        # Both are in doubt if another fits about as well. And a fit that no other start has found is not confirmed.
        gap = (gaps * torch.stack([each < _AS_GOOD * least for each, _ in tried])).amax(0).maximum(gaps.sort(0)[0][1])
        best = widened(best, (gap / positive(2 * predicted_error(best))).clamp_min(1))
        return with_frames(solution, to_device(frames, z.device), best)

    def unrolled_stages(self, problem: Problem) -> tuple[Stage, Stage]:
        """Most trainable values are those of EP on the cascade, so that runs wherever it can."""
        sizes = problem.sizes
        if problem.doppler == "auto":
            raise InputError("an Unrolled receiver cannot learn doppler; give its value")
        knows_more = sizes.known_rows or problem.statistics or problem.surface or problem.doppler
        if sizes.phase_blocks == 1 or knows_more or sizes.users > MOST_USERS_FOR_CASCADE:
            return super().unrolled_stages(replace(problem, names_prior=False))
        return JointReceiver(CascadeModel(self.low_rank)).unrolled_stages(problem)

    def weigh_rivals(self, problem: Problem, state: JointState, solution: Solution, rivals: Rivals) -> Solution:
        solution = self._at_best_speed(problem, state.fit, solution, rivals) if problem.doppler == "auto" else solution
        if problem.surface is not None and isinstance(state.fit, HopFit) and not knows_a_hop(problem):
            solution = self._from_best_start(problem, state.fit, solution, rivals)
        solution = replace(solution, poor_fit=is_locked(problem, solution)) if problem.data_slots else solution
        # The rivals take the surface as diagonal and the users as still.
        if problem.schedule.shape[1] == 1 or problem.surface is not None or problem.doppler is not None:
            return solution
        failed, doubt = calibrate(problem, solution).poor_fit, torch.zeros_like(solution.noise_var)
        assert failed is not None
        if _knows_more(problem) and isinstance(state.model, HopModel):
            general = ScheduledEM(max_iterations=self.max_iterations, low_rank=self.low_rank)
            solution = weighed_against(general, problem, solution, rivals, doubt, doubt == 0, knowing=False)
        else:
            # Wrong symbols confirm a wrong channel. The pilots alone then give a better one, and its true error.
            model: Model = LinearModel(uses_data=False)
            worthwhile = failed & bool(problem.data_slots)
            if isinstance(state.model, CascadeModel):
                model = CascadeModel(self.low_rank, uses_data=False)
            elif isinstance(state.model, HopModel):
                # The closer the hops are to the linear estimate, the less their linearised errors hold.
                share = frame_mean(cascade_error(solution)) / state.fit.linear_error
                if _only_rank_shows_noise(problem):
                    # The linear model fits every sample there, and its guess at the noise would put good hops in doubt.
                    share, level = state.fit.freedom / problem.y[0].numel(), solution.noise_var
                    problem = replace(problem, noise_var=level, noise_min=level, noise_max=level)
                worthwhile, doubt = failed | (share > _FAR_AHEAD), _NONLINEAR * share.clamp_max(1).to(doubt)
            general_model = JointReceiver(model, max_iterations=self.max_iterations)
            solution = weighed_against(general_model, problem, solution, rivals, doubt.maximum(failed), worthwhile)
        return replace(solution, poor_fit=failed)
