"""What the pilots say of a frame before any receiver runs, if its cascade is taken to be Gaussian.

Each of y's beams is then Gaussian over the slots. A direct path or motion is another covariance of the slots, and a
late or a conjugated capture is a transform of y. Their marginal likelihoods need no fit and no spare pilot.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from rismp_torch.impairments.base import spare_pilots
from rismp_torch.numerics import clarke
from rismp_torch.numerics.linalg import add_diagonal, diagonal, eigh, pseudo_inverse
from rismp_torch.numerics.tensors import abs2, frame_mean, frame_sum, positive, power, split_blocks, to_device, widen
from rismp_torch.problem.problem import Problem

_MOST_BEAMS = 8
_MOST_COLUMNS = 192  # Beyond this, evenly spaced columns are used, since each covariance needs an ``eigh``.
_RATIOS = 48  # Noise-to-signal ratios that are tried for each beam, from +14 dB down in steps of 2 dB.
_MOST_SLOTS, _SHARES = 384, 40  # The pilot slots that `power_in_pilots` reads, and the shares of signal that it tries.
_PROOF = 3.0  # Nats. By Wilks's theorem, pure noise gains this many in under 1% of frames.
_DIRECT_SHARES = (0.003, 0.03, 0.3, 3.0, 30.0)  # Powers tried for a direct path, over that of the reflection.
_CYCLES = (0.02, 0.1, 0.5)  # Doppler shifts that are tried, in cycles per frame.


class PilotLikelihood:
    """The log-likelihood of the pilots. Each ``of_`` method gives a fault's gain (B, 1, 1) over the plain model.

    Its *columns* are the pilot slots. Where each setting's pilots tell the users apart they are the settings, which
    are far fewer, and each user has *rows* of its own. ``direct_share`` (B, 1, 1) is the power of a direct path that
    has been fitted already, over that of the reflection.
    """

    def __init__(self, problem: Problem, direct_share: Tensor) -> None:
        self.problem = problem
        y = problem.y
        self.beams = eigh(y @ y.mH)[1][..., -_MOST_BEAMS:].mH @ y
        self.by_setting = _tells_users_apart(problem)
        setting_of_slot = _settings_of_pilots(problem)
        if self.by_setting:
            self.x = self._in_blocks(problem.spread_pilots()[0])
            self.inverse = pseudo_inverse(problem.by_setting(self.x @ self.x.mH))
            # Settings are weighted so that they have equal noise. One whose pilots are lost has no weight.
            noise = diagonal(self.inverse).sum((1, 3))
            self.weights = torch.where(noise > 0, positive(noise).rsqrt(), 0)
            settings = list(range(problem.schedule.shape[1]))
            times = torch.linspace(0, 1, problem.schedule.shape[1])
            sent = self.weights[:, None].to(y)
        else:
            settings = setting_of_slot
            times = torch.tensor(problem.pilot_slots) / problem.sizes.slots
            sent = problem.pilots
        self.step = -(-len(settings) // _MOST_COLUMNS)
        self.sent, self.times = sent[..., :: self.step], times[:: self.step].cpu().numpy()
        self.covariance = _covariance(problem, settings[:: self.step], self.sent, direct_share)
        self.values, self.vectors = eigh(self.covariance)
        self.rows, self.spare = self._split(self.beams)
        self.plain = _likelihood(abs2(self.rows @ self.vectors.conj()), self.values)

    @staticmethod
    def applies(problem: Problem) -> bool:
        """Tell whether the frames have spare pilots. Without any, some channel explains every y, and no fault shows."""
        if problem.band is not None:
            return _tells_users_apart(problem)
        return problem.sizes.pilots > problem.sizes.users

    def _in_blocks(self, values: Tensor) -> Tensor:
        """Turn (B, rows, F T) into (B, F, P, rows, T / P)."""
        return self.problem.by_subcarrier(split_blocks(values, self.problem.sizes.phase_blocks))

    def _split(self, beams: Tensor, lag: int = 0) -> tuple[Tensor, Tensor | float]:
        """Return the rows (B, R, columns) of ``beams``, and the log-likelihood of the spare pilots as white noise."""
        problem = self.problem
        if not self.by_setting:
            return beams[..., to_device(problem.pilot_slots[:: self.step], beams.device)], 0.0
        blocks = self._in_blocks(beams * (1 - problem.spread_pilots()[1]))
        channels = problem.by_setting(blocks @ self.x.mH) @ self.inverse
        rows = (channels.movedim(2, -1).flatten(1, 3).roll(-lag, 2) * self.weights[:, None])[..., :: self.step]
        spare = abs2(blocks - problem.by_block(channels) @ self.x).sum((1, 2, 4))
        return rows, -spare_pilots(problem) / self.step * frame_sum(positive(spare).log())

    def of_other_y(self, beams: Tensor) -> Tensor:
        """Return the gain if these were the ``beams``."""
        rows, spare = self._split(beams)
        return _likelihood(abs2(rows @ self.vectors.conj()), self.values) - self.plain + spare - self.spare

    def of_lag(self, lag: int) -> Tensor:
        """Return the gain if each block had the setting that is told for the one ``lag`` before it."""
        rows = self._split(self.beams, lag)[0]
        return _likelihood(abs2(rows @ self.vectors.conj()), self.values) - self.plain

    def of_direct_path(self) -> Tensor:
        """Return the gain of a direct path. It adds a covariance of low rank, whose directions are taken one by one."""
        direct = self.sent @ self.vectors.conj()
        direct = direct * positive(abs2(direct).mean(2, keepdim=True).sum(1, keepdim=True)).rsqrt()
        turned = self.rows @ self.vectors.conj()
        precision = (self.values[:, None] + _ratios(self.values)[:, None]).reciprocal()  # (B, ratios, columns)
        heard = abs2(torch.einsum("brs,bms,bgs->brgm", turned, direct.conj(), precision.to(turned)))
        seen = (precision @ abs2(direct).mT)[:, None]
        energy = abs2(turned) @ precision.mT
        spread = -precision.log().sum(2)[:, None]
        gains = []
        for share in _DIRECT_SHARES:
            left = (energy - (heard * share / (1 + share * seen)).sum(3)).maximum(1e-4 * energy)
            gains.append(_best(left, spread + (share * seen).log1p().sum(3), self.values.shape[1]))
        return torch.stack(gains).amax(0) - self.plain

    def of_motion(self) -> Tensor:
        """Return the gain of a channel that changes with time, as under Clarke's model."""
        gains = []
        for cycles in _CYCLES:
            kept = torch.from_numpy(clarke.correlation(cycles, self.times[:, None] - self.times)).to(self.values)
            values, vectors = eigh(self.covariance * kept)
            gains.append(_likelihood(abs2(self.rows @ vectors.conj()), values))
        return torch.stack(gains).amax(0) - self.plain


def power_in_pilots(problem: Problem) -> Tensor:
    """Return the mean power (B, 1, 1) of the cascade's entries that the pilots prove, whatever the noise level.

    Noise is as strong in each combination of the pilot slots, while a reflection follows the eigenvalues of its
    covariance. So the likelihood tells them apart. The result fades to 0 as its lead on pure noise falls to 3 nats.
    """
    slots = to_device(problem.pilot_slots[:_MOST_SLOTS], problem.y.device)
    sent = widen(problem.pilots[..., :_MOST_SLOTS])
    y = widen(problem.y[..., slots])
    covariance = _covariance(
        problem, _settings_of_pilots(problem)[:_MOST_SLOTS], sent, torch.zeros_like(sent.real[:, :1, :1])
    )
    # Leave out the lost slots, and the combinations that a direct path reaches.
    kept = (abs2(y).sum(1) > 0).diag_embed().to(y)
    direct = (sent @ kept).conj() * problem.direct_path
    kept = kept - direct.mH @ pseudo_inverse(direct @ direct.mH) @ direct
    values, vectors = eigh(kept @ add_diagonal(covariance.to(y), 1.0) @ kept)
    counts = (values > 0.5)[:, None]
    energies = abs2(y @ vectors.conj()).mean(1, keepdim=True)

    shares = torch.linspace(0, 1 - 1 / _SHARES, _SHARES, device=y.device, dtype=values.dtype)[:, None]
    shapes = 1 - shares + shares * (values[:, None] - 1).clamp_min(0)
    count = frame_sum(counts).clamp_min(1)
    totals = positive((energies / shapes * counts).sum(2, keepdim=True) / count)
    nats = -y.shape[1] * (count * totals.log() + (shapes.log() * counts).sum(2, keepdim=True))
    lead = nats.amax(1, keepdim=True) - nats[:, :1]
    reflected = frame_sum(nats.softmax(1) * shares * totals) * torch.sigmoid(lead - _PROOF)
    return (reflected / positive(problem.signal_power * power(sent))).to(problem.noise_var)


def _settings_of_pilots(problem: Problem) -> list[int]:
    """Return the number of the setting under which each pilot is sent."""
    hold = problem.sizes.slots // problem.sizes.phase_blocks
    blocks = [slot // hold % problem.phases.shape[1] for slot in problem.pilot_slots]
    return blocks if problem.settings is None else [problem.settings[block] for block in blocks]


def _tells_users_apart(problem: Problem) -> bool:
    counts = Counter(_settings_of_pilots(problem))
    piloted = 1 if problem.band is None else len(problem.band.pilot_places)
    has_enough = len(counts) == problem.schedule.shape[1] > 1 and min(counts.values()) >= problem.sizes.users * piloted
    return has_enough and (problem.surface is None or not any(problem.surface.sides))


def _covariance(problem: Problem, settings: Sequence[int], sent: Tensor, direct_share: Tensor) -> Tensor:
    """Return the covariance (B, S, S), of mean diagonal 1, of columns under these ``settings`` that hold ``sent``."""
    index = to_device(settings, sent.device)
    if problem.surface is None:
        responses = problem.schedule[:, index, None]
    else:
        responses = replace(problem.surface, blocks=problem.surface.blocks[:, index]).dense().blocks.flatten(3)
    sides = problem.surface.sides if problem.surface is not None and responses.shape[2] > 1 else [0] * sent.shape[1]
    covariance = torch.zeros_like(sent[:, 0, :, None])
    for side, response in enumerate(responses.unbind(2)):
        own = sent[:, [user for user, own_side in enumerate(sides) if own_side == side]]
        shared = response @ response.mH
        covariance = covariance + (shared + direct_share * frame_mean(diagonal(shared))) * (own.mT @ own.conj())
    covariance = covariance / positive(diagonal(covariance).mean(1))[:, None, None]
    # A lost column holds zeros, which must not pass for a proof that there is no noise.
    return add_diagonal(covariance, (frame_sum(abs2(sent)) > 0)[:, 0] * (abs2(sent).sum(1) == 0))


def _ratios(like: Tensor) -> Tensor:
    return 10 ** (1.4 - torch.arange(_RATIOS, device=like.device, dtype=like.dtype) / 5)


def _best(energy: Tensor, spread: Tensor, columns: int) -> Tensor:
    """Sum over the rows the likelihood at the best power and the best ratio, from ``energy`` (B, R, ratios)."""
    return frame_sum((-columns * positive(energy).log() - spread).amax(2).double())


def _likelihood(energies: Tensor, values: Tensor) -> Tensor:
    """Return the log-likelihood (B, 1, 1) of rows with ``energies`` (B, R, S) along a covariance's eigenvectors."""
    var = values[..., None] + _ratios(values)
    return _best(energies @ var.reciprocal(), var.log().sum(1, keepdim=True), values.shape[1])
