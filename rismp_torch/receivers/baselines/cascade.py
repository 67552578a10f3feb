"""The literature's estimators of the cascade from the pilots. The data then follow by least squares.

Each begins with the linear model, which learns the powers and any noise level that is not given.
"""

from collections.abc import Mapping
from dataclasses import replace
from types import MappingProxyType

import torch
from torch import Tensor
from torch.nn.functional import pad

from rismp_torch.errors import InputError
from rismp_torch.numerics.batches import map_frames
from rismp_torch.numerics.linalg import add_diagonal, conjugate_gradient, diagonal, eigh, inverse, whitener
from rismp_torch.numerics.probes import probes
from rismp_torch.numerics.reflection import factor_cascade
from rismp_torch.numerics.tensors import (
    abs2,
    frame_mean,
    frame_sum,
    positive,
    real_inner,
    slot_phases,
    to_device,
    widen,
)
from rismp_torch.problem.checks import check_switch
from rismp_torch.problem.problem import Problem
from rismp_torch.problem.solution import Solution
from rismp_torch.problem.statistics import HopStatistics
from rismp_torch.receivers.baselines.detection import with_linear_data
from rismp_torch.receivers.baselines.filling import by_cascade
from rismp_torch.receivers.baselines.routes import least_squares_on_routes
from rismp_torch.receivers.calibration.errors import with_cascade
from rismp_torch.receivers.joint.driver import JointReceiver, JointState
from rismp_torch.receivers.models.linear import LinearFit, LinearModel
from rismp_torch.receivers.stage import Stage

_PROBES = 8

Found = tuple[Tensor, Tensor]
"""The cascade and below it any direct path, (B, K, N + 1 or N, M), and their error variance (B, 1, N + 1 or N, M)."""


def _entry_powers(fit: LinearFit) -> Tensor:
    """Return the learned power (B, N + 1 or N, M) of each entry."""
    reflected = fit.powers[:, :1].expand(-1, fit.problem.sizes.elements, -1)
    return torch.cat([reflected, fit.powers[:, 1 : 1 + fit.problem.direct_path]], 1)


def _independent_columns(fit: LinearFit) -> tuple[Tensor, Tensor]:
    """Return Z (B, K, R) and the feeds (B, entries, R) in columns that are orthogonal, and no more than the entries."""
    z = fit.evidence.columns[0]
    feeds = fit.evidence.columns[1].feeds.flatten(1, 2)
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
        found, error = self._estimate(state.fit)
        elements = problem.sizes.elements
        cascade, h_d = found[:, :, :elements].to(problem.y), found[:, :, elements:].sum(2).to(problem.y)
        channel = torch.einsum("bknm,bpn->bpkm", cascade, problem.schedule) + h_d[:, None]
        solution = state.fit.evidence.solution(channel, state.fit.noise_var, h_d=h_d if problem.direct_path else None)
        solution = with_cascade(solution, cascade, error[:, :, :elements].to(problem.noise_var))
        return with_linear_data(problem, solution, self.lmmse)

    def final_solution(self, problem: Problem, state: JointState) -> Solution:
        return self.solution(problem, state)


class CascadeLS(_OnPilots):
    """``cascade_ls``: least squares for the cascade and any direct path; of least norm if underdetermined."""

    features: Mapping[str, str] = MappingProxyType({"surface": "uses", "combiners": "uses"})
    is_least_squares = True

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
        z, feeds = _independent_columns(fit)
        powers = _entry_powers(fit)
        energies = abs2(feeds).sum(1, keepdim=True)
        gains = (energies > 1e-12 * energies.amax(2, keepdim=True)) / positive(energies)
        noise, seen = ((abs2(feeds) * gain).sum(2).view_as(powers) for gain in (gains.square() * fit.noise_var, gains))
        found = (z * gains @ feeds.mH).unflatten(2, powers.shape[1:])
        return found, noise[:, None], (powers * (1 - seen).clamp_min(0))[:, None]

    def _estimate(self, fit: LinearFit) -> Found:
        found, noise, unmeasured = self._parts(fit)
        return found, noise + unmeasured


class KRF(CascadeLS):
    """``krf``: the Khatri–Rao factorisation, which cuts each element's matrix in the LS estimate to rank one."""

    features: Mapping[str, str] = MappingProxyType({"surface": "refuses"})

    def _estimate(self, fit: LinearFit) -> Found:
        found, noise, unmeasured = self._parts(fit)
        sizes = fit.problem.sizes
        cascade, direct = found.tensor_split([sizes.elements], 2)
        h_r, h_b = factor_cascade(cascade)
        kept = (sizes.antennas + sizes.users - 1) / (sizes.antennas * sizes.users)
        # Where noise outweighs an element, the fit finds the noise's strongest direction, and keeps more noise.
        most = min((sizes.antennas**0.5 + sizes.users**0.5) ** 2 / (sizes.antennas * sizes.users), 1)
        share = kept + (most - kept) * noise / positive(noise + _entry_powers(fit)[:, None])
        return torch.cat([h_r[..., None] * h_b[:, None], direct], 2), noise * share + unmeasured


def _h_r_moment(known: HopStatistics, white: Tensor) -> Tensor:
    """Return the second moment (B, N, N) of a row of Hr, which is ``white`` if nothing is known of it."""
    covariance = known.element_covariance(white.shape[-1])
    mean = known.h_r_mean
    if mean is None:
        return white if covariance is None else covariance
    return mean.mT @ mean.conj() / mean.shape[1] + (0 if covariance is None else covariance)


class CascadeLMMSE(_OnPilots):
    """``cascade_lmmse``: linear MMSE with the cascade's mean and covariance, as they follow from any `Statistics`.

    What those leave open is taken as white, at the powers that the frame shows.
    """

    uses_statistics = True
    features: Mapping[str, str] = MappingProxyType({"combiners": "uses"})

    def solution(self, problem: Problem, state: JointState) -> Solution:
        freedom = (frame_sum(state.fit.found.freedom) * problem.sizes.antennas).to(problem.noise_var)
        return replace(super().solution(problem, state), freedom=freedom)

    def _user_covariances(self, fit: LinearFit, known: HopStatistics) -> Tensor:
        """Return the covariances (B, M, N, N) of Hb's columns."""
        if known.h_b_cov is not None:
            return known.h_b_cov
        like = fit.found.cascade
        white = torch.eye(like.shape[2], dtype=like.dtype, device=like.device)
        power = fit.powers[:, 0] / positive(diagonal(_h_r_moment(known, white[None])).mean(1, keepdim=True))
        power = power if known.h_b_mean is None else (power - abs2(known.h_b_mean).mean(1)).clamp_min(0)
        return power[..., None, None] * white

    def _moments(self, fit: LinearFit) -> tuple[Tensor, Tensor, Tensor]:
        """Return the antennas' modes (B, K, K), and in them: the mean and each mode's covariance, (B, K or 1, D, D)."""
        like = fit.found.cascade
        known = map_frames(lambda part: part.to(like), fit.problem.statistics)
        assert known is not None
        frames, antennas, elements, users = like.shape
        options = {"dtype": like.dtype, "device": like.device}
        white, modes = (torch.eye(size, **options).expand(frames, -1, -1) for size in (elements, antennas))  # type: ignore[call-overload]
        h_r = like.new_zeros(frames, antennas, elements) if known.h_r_mean is None else known.h_r_mean
        h_b = like.new_zeros(frames, elements, users) if known.h_b_mean is None else known.h_b_mean
        by_mode = torch.ones_like(fit.powers[:, :1, :1])
        if known.h_r_mean is None and len(known.h_r_cov or ()) == 2:
            values, modes = eigh(known.h_r_cov[0])  # type: ignore[index]
            by_mode = (values / positive(values.mean(1, keepdim=True)))[..., None]
        h_r_moment = _h_r_moment(known, white)
        h_b_cov = self._user_covariances(fit, known)
        by_user = h_b_cov.movedim(1, -1).diag_embed().transpose(2, 3)
        h_b_moment = h_b[:, :, :, None, None] * h_b.conj()[:, None, None] + by_user
        mean = h_r[..., None] * h_b[:, None]
        moment = (h_r_moment[:, :, None, :, None] * h_b_moment).flatten(3).flatten(1, 2)
        reflected = moment - mean.flatten(2).mT @ mean.flatten(2).conj() / antennas
        covariance = reflected[:, None] * by_mode[..., None]
        if fit.problem.direct_path:
            direct = (
                fit.powers[:, 1:]
                if known.h_d_cov is None
                else diagonal(modes.mH[:, None] @ known.h_d_cov @ modes[:, None]).mT
            )
            direct = direct.mean(1, keepdim=True) if by_mode.shape[1] == 1 else direct
            covariance = pad(covariance, (0, users, 0, users)) + pad(direct, (elements * users, 0)).diag_embed()
        return modes, pad(mean, (0, 0, 0, fit.problem.direct_path)), covariance

    def _estimate(self, fit: LinearFit) -> Found:
        if fit.problem.statistics is None:
            found = torch.cat([fit.found.cascade, fit.found.h_d[:, :, None]], 2)
            left = 1 - fit.found.freedom[:, :1] / fit.problem.sizes.elements
            return found, (_entry_powers(fit) * left.clamp_min(0))[:, None]
        z, feeds = _independent_columns(fit)
        modes, mean, covariance = self._moments(fit)
        # For a row c of the cascade, z = c feeds + noise, and the covariance of c as a row is the transpose.
        shared = feeds.mH[:, None] @ covariance.mT
        gain = inverse(add_diagonal(shared @ feeds[:, None], fit.noise_var)) @ shared
        surprise = modes.mH @ (z - mean.flatten(2) @ feeds)
        move = surprise @ gain[:, 0] if gain.shape[1] == 1 else (surprise[:, :, None] @ gain)[:, :, 0]
        error = (diagonal(covariance) - torch.linalg.vecdot(shared, gain, dim=-2).real).mean(1, keepdim=True)
        error = error.clamp_min(0).unflatten(2, mean.shape[2:])
        if fit.problem.statistics.h_r_mean is None:
            return mean + (modes @ move).view_as(mean), error
        return self._across_antennas(fit, mean, covariance[:, 0], error)

    def _across_antennas(self, fit: LinearFit, mean: Tensor, by_row: Tensor, error: Tensor) -> Found:
        """Solve with the correlation between the antennas that Hr's mean causes, which ``by_row`` (B, D, D) lacks."""
        z, feeds = _independent_columns(fit)
        known = map_frames(lambda part: part.to(mean), fit.problem.statistics)
        elements = fit.problem.sizes.elements
        assert known is not None and known.h_r_mean is not None
        h_r = known.h_r_mean
        h_b_cov = self._user_covariances(fit, known)
        through_mean = (h_r.mT @ h_r.conj() / h_r.shape[1])[:, None] * h_b_cov
        through_mean = through_mean.movedim(1, -1).diag_embed().transpose(2, 3).flatten(3).flatten(1, 2)
        extra = by_row.shape[1] - through_mean.shape[1]
        scattered = by_row - pad(through_mean, (0, extra, 0, extra))
        antennas = torch.eye(h_r.shape[1], dtype=h_r.dtype, device=h_r.device)
        if isinstance(known.h_r_cov, tuple) and len(known.h_r_cov) == 2:
            antennas = known.h_r_cov[0] / positive(frame_mean(diagonal(known.h_r_cov[0])))

        def covariance(values: Tensor) -> Tensor:
            """Multiply (B, K, D) by the covariance of all entries."""
            reflected, direct = (values @ scattered.mT).tensor_split([through_mean.shape[1]], 2)
            heard = (h_r.conj()[..., None] * values.view_as(mean)[:, :, :elements]).sum(1)
            shared = h_r[..., None] * (h_b_cov @ heard.mT[..., None])[..., 0].mT[:, None]
            return torch.cat([antennas @ reflected + shared.flatten(2), direct], 2)

        rough = inverse(add_diagonal(feeds.mH @ scattered.mT @ feeds, fit.noise_var[:, 0]))

        def explained(measured: Tensor) -> Tensor:
            weights = conjugate_gradient(
                lambda columns: covariance(columns @ feeds.mH) @ feeds + fit.noise_var * columns,
                lambda columns: columns @ rough,
                measured,
                steps=4 * measured[0].numel(),
                tolerance=1e-6,
            )
            return covariance(weights @ feeds.mH)

        # The trace of the error's covariance is measured on random probes.
        is_reflected = torch.arange(by_row.shape[1], device=z.device) < through_mean.shape[1]
        total = torch.zeros_like(error[:, 0, :1, :1])
        for probe in (probes(mean.flatten(2), _PROBES) * is_reflected).unbind(1):
            spread = covariance(probe)
            total = total + real_inner(probe, spread - explained(spread @ feeds)) / _PROBES
        share = total / positive(frame_sum(error[:, :, :elements]) * h_r.shape[1])
        return mean + explained(z - mean.flatten(2) @ feeds).view_as(mean), error * share.clamp_min(0)[:, None]


def _ridge(z: Tensor, feeds: Tensor, prior: Tensor, noise_var: Tensor) -> tuple[Tensor, Tensor]:
    """Return the LMMSE estimate (B, rows, D) and its covariance (B, D, D), for z = c ``feeds`` + noise.

    ``prior`` is E[cᴴ c] for a row c: (B, D, D), or its diagonal (B, 1, D).
    """
    if prior.shape[1] == 1:
        root = positive(prior.real[:, 0]).sqrt().diag_embed().to(feeds)
    else:
        values, vectors = eigh(prior.to(feeds))
        root = (vectors * values.sqrt()[:, None]) @ vectors.mH
    seen = root @ feeds
    covariance = root @ inverse(add_diagonal(seen @ seen.mH / noise_var, 1.0)) @ root
    return z @ feeds.mH @ covariance / noise_var, covariance


class ThreePhase(_OnPilots):
    """``three_phase``: Wang, Liu and Cui's three LMMSE steps, for frames of their protocol.

    The direct path comes from the slots in which the surface is off, and the first user's cascade from those in which
    it sends alone. Each other user's cascade is that one times a gain for each element, which its own slots give.
    As in their paper, it takes the hops' covariances, from `Statistics`. Without them, it learns each user's power.
    """

    uses_statistics = True

    def _priors(self, fit: LinearFit) -> tuple[Tensor, Tensor, Tensor]:
        """Return each user's reflected and direct power (B, 1, M), and the prior of the first user's cascade."""
        reflected, direct = fit.powers.split(1, 1)
        known = fit.problem.statistics
        elements = fit.problem.sizes.elements
        if known is None:
            return reflected, direct, reflected[..., :1].expand(-1, -1, elements)
        covariances = known.cascade_moments(elements, reflected[:, 0])
        direct = direct if known.h_d_cov is None else diagonal(known.h_d_cov).mean(2)[:, None]
        return diagonal(covariances).mean(2)[:, None], direct, covariances[:, 0].mT

    def _estimate(self, fit: LinearFit) -> Found:
        problem = fit.problem
        noise_var = widen(fit.noise_var)
        reflected, direct, first_prior = self._priors(fit)
        slots = to_device(problem.pilot_slots, problem.y.device)
        y, x = widen(problem.y)[..., slots], widen(problem.pilots)
        phases = widen(slot_phases(problem.phases, problem.y.shape[2]))[..., slots]
        is_on = (phases != 0).any(1, keepdim=True)
        is_second, is_third = is_on & (x[:, :1] != 0), is_on & (x[:, 1:] != 0).any(1, keepdim=True)
        if (is_second & is_third).any():
            raise InputError(
                "three_phase needs frames in which one user at a time sends while the surface is on; use its protocol, "
                "or algorithm=auto"
            )

        h_d, h_d_cov = _ridge(y * ~is_on, x * ~is_on, direct * problem.direct_path, noise_var)
        y = y - h_d @ x
        # The earlier steps' estimation errors are noise to the later ones.
        left = diagonal(h_d_cov)[:, None] @ abs2(x)
        noise = noise_var + (left * is_second).amax(2, keepdim=True)
        first, covariance = _ridge(y * is_second, phases * x[:, :1], first_prior, noise)
        found = first[..., None]
        error = diagonal(covariance)[:, None, :, None]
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
