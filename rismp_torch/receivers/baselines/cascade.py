"""The literature's estimators of the cascade from the pilots. The data then follow by least squares.

Each begins with the linear model, which learns the powers and any noise level that is not given.
"""

from collections.abc import Mapping
from types import MappingProxyType

import torch
from torch import Tensor
from torch.nn.functional import pad

from rismp_torch.errors import InputError
from rismp_torch.numerics.batches import map_frames
from rismp_torch.numerics.linalg import add_diagonal, diagonal, eigh, inverse, whitener
from rismp_torch.numerics.reflection import factor_cascade
from rismp_torch.numerics.tensors import abs2, frame_sum, positive, slot_phases, to_device, widen
from rismp_torch.problem.checks import check_switch
from rismp_torch.problem.problem import Problem
from rismp_torch.problem.solution import Solution
from rismp_torch.receivers.baselines.detection import with_linear_data
from rismp_torch.receivers.baselines.filling import by_cascade
from rismp_torch.receivers.baselines.routes import least_squares_on_routes
from rismp_torch.receivers.calibration.errors import with_cascade
from rismp_torch.receivers.joint.driver import JointReceiver, JointState
from rismp_torch.receivers.models.linear import LinearFit, LinearModel
from rismp_torch.receivers.stage import Stage

Found = tuple[Tensor, Tensor]
"""The cascade and below it any direct path, (B, K, N + 1 or N, M), and their error variance (B, 1, N + 1 or N, M)."""


def _entry_powers(fit: LinearFit) -> Tensor:
    """Return the learned power (B, N + 1 or N, M) of each entry."""
    reflected = fit.powers[:, :1].expand(-1, fit.problem.sizes.elements, -1)
    return torch.cat([reflected, fit.powers[:, 1 : 1 + fit.problem.direct_path]], 1)


def _independent_columns(fit: LinearFit) -> tuple[Tensor, Tensor]:
    """Return Z (B, K, R) and the feeds (B, entries, R) in columns that are orthogonal, and no more than the entries."""
    z, feeds = fit.evidence.columns[0], fit.evidence.columns[1].feeds.flatten(1, 2)
    basis = (
        eigh(feeds.mH @ feeds)[1] if feeds.shape[2] <= feeds.shape[1] else feeds.mH @ whitener(*eigh(feeds @ feeds.mH))
    )
    return z @ basis, feeds @ basis


class _OnPilots(JointReceiver):
    """A subclass gives `_estimate`. With ``lmmse``, the data are detected by LMMSE and not by least squares."""

    fits_impairments = False
    features: Mapping[str, str] = MappingProxyType(
        {"decoder": "approximates", "one_setting": "refuses", "known_rows": "ignores", "prior": "ignores"}
    )

    def __init__(self, *, lmmse: bool = False, max_iterations: int = 200) -> None:
        super().__init__(LinearModel(uses_data=False), max_iterations=max_iterations)
        self.lmmse = check_switch("lmmse", lmmse)

    def filling(self, problem: Problem) -> Tensor | None:
        return by_cascade(problem, problem.noise_var)

    def _estimate(self, fit: LinearFit) -> Found:
        raise NotImplementedError

    def solution(self, problem: Problem, state: JointState) -> Solution:
        (found, error), elements = self._estimate(state.fit), problem.sizes.elements
        cascade, h_d = found[:, :, :elements].to(problem.y), found[:, :, elements:].sum(2).to(problem.y)
        channel = torch.einsum("bknm,bpn->bpkm", cascade, problem.schedule) + h_d[:, None]
        solution = state.fit.evidence.solution(channel, state.fit.noise_var, h_d=h_d if problem.direct_path else None)
        solution = with_cascade(solution, cascade, error[:, :, :elements].to(problem.noise_var))
        return with_linear_data(problem, solution, self.lmmse)

    def final_solution(self, problem: Problem, state: JointState) -> Solution:
        return self.solution(problem, state)


class CascadeLS(_OnPilots):
    """``cascade_ls``: least squares for the cascade and any direct path; of least norm where they are open."""

    features: Mapping[str, str] = MappingProxyType({"surface": "uses"})

    def filling(self, problem: Problem) -> Tensor | None:
        return by_cascade(problem, 0.0)

    def stages(self, problem: Problem) -> list[Stage]:
        return super().stages(problem) if problem.surface is None else []

    def solution(self, problem: Problem, state: JointState) -> Solution:
        if problem.surface is None:
            return super().solution(problem, state)
        return with_linear_data(problem, least_squares_on_routes(problem), self.lmmse)

    def _parts(self, fit: LinearFit) -> tuple[Tensor, Tensor, Tensor]:
        """Return the estimate, its error variance from the noise, and that from what the pilots do not measure."""
        (z, feeds), powers = _independent_columns(fit), _entry_powers(fit)
        energies = abs2(feeds).sum(1, keepdim=True)
        gains = (energies > 1e-12 * energies.amax(2, keepdim=True)) / positive(energies)
        noise, seen = ((abs2(feeds) * each).sum(2).view_as(powers) for each in (gains.square() * fit.noise_var, gains))
        found = (z * gains @ feeds.mH).unflatten(2, powers.shape[1:])
        return found, noise[:, None], (powers * (1 - seen).clamp_min(0))[:, None]

    def _estimate(self, fit: LinearFit) -> Found:
        found, noise, unmeasured = self._parts(fit)
        return found, noise + unmeasured


class KRF(CascadeLS):
    """``krf``: the Khatri–Rao factorisation, which cuts each element's matrix in the LS estimate to rank one."""

    features: Mapping[str, str] = MappingProxyType({"surface": "refuses"})

    def _estimate(self, fit: LinearFit) -> Found:
        (found, noise, unmeasured), sizes = self._parts(fit), fit.problem.sizes
        cascade, direct = found.tensor_split([sizes.elements], 2)
        h_r, h_b = factor_cascade(cascade)
        kept = (sizes.antennas + sizes.users - 1) / (sizes.antennas * sizes.users)
        # Where noise outweighs an element, the direction found is the noise's strongest, which holds more.
        most = min((sizes.antennas**0.5 + sizes.users**0.5) ** 2 / (sizes.antennas * sizes.users), 1)
        share = kept + (most - kept) * noise / positive(noise + _entry_powers(fit)[:, None])
        return torch.cat([h_r[..., None] * h_b[:, None], direct], 2), noise * share + unmeasured


class CascadeLMMSE(_OnPilots):
    """``cascade_lmmse``: linear MMSE with the cascade's mean and covariance, as they follow from any `Statistics`.

    What those leave open is taken as white, at the powers that the frame shows.
    """

    uses_statistics = True

    def _moments(self, fit: LinearFit) -> tuple[Tensor, Tensor, Tensor]:
        """Return the antennas' modes (B, K, K), and in them: the mean and each mode's covariance, (B, K or 1, D, D)."""
        problem, like = fit.problem, fit.found.cascade
        known = map_frames(lambda each: each.to(like), problem.statistics)
        assert known is not None
        (frames, antennas, elements, users), options = like.shape, {"dtype": like.dtype, "device": like.device}
        white, modes = (torch.eye(size, **options).expand(frames, -1, -1) for size in (elements, antennas))  # type: ignore[call-overload]
        h_r = like.new_zeros(frames, antennas, elements) if known.h_r_mean is None else known.h_r_mean
        h_b = like.new_zeros(frames, elements, users) if known.h_b_mean is None else known.h_b_mean
        by_mode = torch.ones_like(fit.powers[:, :1, :1])
        if known.h_r_mean is None and len(known.h_r_cov or ()) == 2:
            values, modes = eigh(known.h_r_cov[0])  # type: ignore[index]
            by_mode = (values / positive(values.mean(1, keepdim=True)))[..., None]
        h_r_cov = known.element_covariance(elements)
        h_r_moment = h_r.mT @ h_r.conj() / antennas + (white * (known.h_r_mean is None) if h_r_cov is None else h_r_cov)
        open_power = (
            fit.powers[:, 0] / positive(diagonal(h_r_moment).mean(1, keepdim=True)) - abs2(h_b).mean(1)
        ).clamp_min(0)
        h_b_cov = open_power[..., None, None] * white[:, None] if known.h_b_cov is None else known.h_b_cov
        h_b_moment = h_b[:, :, :, None, None] * h_b.conj()[:, None, None] + h_b_cov.movedim(
            1, -1
        ).diag_embed().transpose(2, 3)
        mean = h_r[..., None] * h_b[:, None]
        reflected = (h_r_moment[:, :, None, :, None] * h_b_moment).flatten(3).flatten(1, 2) - mean.flatten(
            2
        ).mT @ mean.flatten(2).conj() / antennas
        covariance = reflected[:, None] * by_mode[..., None]
        if problem.direct_path:
            direct = (
                fit.powers[:, 1:]
                if known.h_d_cov is None
                else diagonal(modes.mH[:, None] @ known.h_d_cov @ modes[:, None]).mT
            )
            direct = direct.mean(1, keepdim=True) if by_mode.shape[1] == 1 else direct
            covariance = pad(covariance, (0, users, 0, users)) + pad(direct, (elements * users, 0)).diag_embed()
        return modes, pad(mean, (0, 0, 0, problem.direct_path)), covariance

    def _estimate(self, fit: LinearFit) -> Found:
        if fit.problem.statistics is None:
            found = torch.cat([fit.found.cascade, fit.found.h_d[:, :, None]], 2)
            left = 1 - fit.found.freedom[:, :1] / fit.problem.sizes.elements
            return found, (_entry_powers(fit) * left.clamp_min(0))[:, None]
        (z, feeds), (modes, mean, covariance) = _independent_columns(fit), self._moments(fit)
        # For a row c of the cascade, z = c feeds + noise, and the covariance of c as a row is the transpose.
        shared = feeds.mH[:, None] @ covariance.mT
        gain = inverse(add_diagonal(shared @ feeds[:, None], fit.noise_var)) @ shared
        surprise = modes.mH @ (z - mean.flatten(2) @ feeds)
        move = surprise @ gain[:, 0] if gain.shape[1] == 1 else (surprise[:, :, None] @ gain)[:, :, 0]
        error = (diagonal(covariance) - torch.linalg.vecdot(shared, gain, dim=-2).real).mean(1, keepdim=True)
        return mean + (modes @ move).view_as(mean), error.clamp_min(0).unflatten(2, mean.shape[2:])


def _ridge(z: Tensor, feeds: Tensor, var: Tensor, noise_var: Tensor) -> tuple[Tensor, Tensor]:
    """Return the LMMSE estimate (B, rows, D) and its covariance (B, D, D), for z = c ``feeds`` + noise."""
    deviation = positive(var).sqrt()
    covariance = inverse(add_diagonal(feeds @ feeds.mH * (deviation * deviation.mT / noise_var), 1.0)) * (
        deviation * deviation.mT
    )
    return z @ feeds.mH @ covariance / noise_var, covariance


class ThreePhase(_OnPilots):
    """``three_phase``: Wang, Liu and Cui's three LMMSE steps, for frames of their protocol.

    The direct path comes from the slots in which the surface is off, and the first user's cascade from those in which
    it sends alone. Each other user's cascade is that one times a gain for each element, which its own slots give.
    """

    def _estimate(self, fit: LinearFit) -> Found:
        problem, noise_var = fit.problem, widen(fit.noise_var)
        reflected, direct = fit.powers.split(1, 1)
        slots = to_device(problem.pilot_slots, problem.y.device)
        y, x = widen(problem.y)[..., slots], widen(problem.pilots)
        phases = widen(slot_phases(problem.phases, problem.y.shape[2]))[..., slots]
        is_on = (phases != 0).any(1, keepdim=True)
        is_second, is_third = is_on & (x[:, :1] != 0), is_on & (x[:, 1:] != 0).any(1, keepdim=True)
        if (is_second & is_third).any():
            raise InputError("three_phase needs frames in which one user at a time sends while the surface is on")

        h_d, h_d_cov = _ridge(y * ~is_on, x * ~is_on, direct * problem.direct_path, noise_var)
        y = y - h_d @ x
        # What the earlier steps have left is noise to the later ones.
        left = diagonal(h_d_cov)[:, None] @ abs2(x)
        noise = noise_var + (left * is_second).amax(2, keepdim=True)
        first, covariance = _ridge(
            y * is_second, phases * x[:, :1], reflected[..., :1].expand(-1, -1, phases.shape[1]), noise
        )
        found, error = first[..., None], diagonal(covariance)[:, None, :, None]
        if problem.sizes.users > 1:
            third = is_third.any(0)[0]
            sent = (phases[:, :, None] * x[:, None, 1:])[..., third]
            strength = abs2(found).mean(1, keepdim=True)
            var = reflected[:, :, None, 1:] / positive(strength + error)
            leaked = frame_sum((var * error)[:, 0, ..., None] * abs2(sent)) / frame_sum(is_third).clamp_min(1)
            noise = noise_var + (left * is_third).amax(2, keepdim=True) + leaked
            through = (first.mT[:, :, None, :, None] * sent[:, :, :, None]).flatten(3).flatten(1, 2)
            gains, covariance = _ridge((y * is_third)[..., third].flatten(1)[:, None], through, var.flatten(2), noise)
            found = torch.cat([found, found * gains.view_as(var)], 3)
            error = torch.cat([error, strength * diagonal(covariance).view_as(var) + error * var], 3)
        return torch.cat([found, h_d[:, :, None]], 2), error
