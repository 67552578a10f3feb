"""First values for impairments that turn or scale whole settings, found from the pilots before any receiver has run.

A receiver can refine only small turns. But the settings' channels all come from one cascade, so each of their entries,
as a vector g over the settings, has the covariance C = Φ Φᴴ. Corrections u, of modulus 1, are likely if they make the
*misfit* Σ (u ⊙ g)ᴴ C⁻¹ (u ⊙ g) small. That is a quadratic form uᴴ Q u, and its least eigenvector gives all the turns at
once, however large. It is sharpest with more settings than elements.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from rismp_torch.impairments.base import Air
from rismp_torch.numerics.batches import where_frames
from rismp_torch.numerics.linalg import add_diagonal, diagonal, eigh, inverse, smaller_gram, trace
from rismp_torch.numerics.tensors import abs2, frame_sum, positive, to_device
from rismp_torch.numerics.waves import turn
from rismp_torch.problem.design import MOST_SETTINGS, PilotFit
from rismp_torch.problem.problem import Problem

_FEWEST_SETTINGS = 6
_NOISES = (3e-4, 6e-3, 0.08, 1.0)  # The noise powers in C that are tried. Without large ones, turns would fit noise.
_DIRECT_SHARES = (0.0, 30.0)  # The powers of a direct path in C that are tried, over that of the reflection.
_CLEAR = 1.5  # Turns must cut the misfit by this factor. Smaller ones are left to the receiver's own refits.
_OVERSAMPLING = 16  # Of the grid of carrier offsets.
_GAIN_STEPS = 16  # Of Newton's method. Each can halve or double a gain, so they reach any that can occur.
_STEPS = 3  # Of Gauss-Newton, for each width of the band.


def _unwrapped(found: Tensor) -> Tensor:
    """Return phases (B, D, 1, P) of mean 0. They are independent or a random walk: take the reading that moves less."""
    around_mean = (turn(found) * turn(-found).sum(3, keepdim=True)).angle()
    steps = turn(found.diff(prepend=found[..., :1])).angle()
    is_walk = steps.square().sum(3, keepdim=True) < around_mean.square().sum(3, keepdim=True)
    phases = torch.where(is_walk, steps.cumsum(3), around_mean)
    return phases - phases.mean(3, keepdim=True)


@dataclass(frozen=True)
class Turns:
    """The likeliest turns of one kind.

    Attributes:
        values: (B, rows, n); 0 unless they are clear.
        nats: what they gain beyond their description length, (B, 1, 1); 0 unless they are clear.
        has_direct_path: whether they are clear, and likeliest beside a direct path, (B, 1, 1).
    """

    values: Tensor
    nats: Tensor
    has_direct_path: Tensor


@dataclass(frozen=True)
class Alignment:
    """The settings' channels of a batch, and C for D guesses at the powers of a direct path and of the noise.

    Attributes:
        channels: (B, 1 or D, F, M, K, P), weighted to equal noise.
        reflected: the reflection's part of C, (B, 1, P, P).
        precision: C⁻¹, (B, D, P, P).
        spread: the mean logarithm of C's eigenvalues, (B, D).
        entries: how many entries of a setting's channel count as independent, (B, 1).
        places: each subcarrier's distance from the middle one, (F,). The nearest come first.
    """

    channels: Tensor
    reflected: Tensor
    precision: Tensor
    spread: Tensor
    entries: Tensor
    places: Tensor

    @classmethod
    def of(cls, problem: Problem) -> "Alignment | None":
        """Return it for the pilots of ``problem``; None if the surface or the number of settings does not suit."""
        settings = problem.schedule.shape[1]
        is_plain = problem.surface is None and settings == Air.of(problem).setting_count
        if not is_plain or not _FEWEST_SETTINGS <= settings <= MOST_SETTINGS:
            return None
        fit = PilotFit(problem)
        channels = fit.channels(problem.y).to(torch.complex128)
        weights = fit.weights / positive(fit.weights.amax(1, keepdim=True))
        band = problem.band
        indices = {0: 0} if band is None else {place: band.subcarriers[place] for place in band.pilot_places}
        middle = sorted(indices.values())[len(indices) // 2]
        order = sorted(indices, key=lambda place: abs(indices[place] - middle))
        places = to_device([indices[place] - middle for place in order], weights.device, weights.dtype)
        channels = channels[:, to_device(order, weights.device)].transpose(2, 4) * weights.mT[:, None, None]

        phases = problem.schedule.to(channels) * weights
        reflected = phases @ phases.mH
        reflected = reflected * (settings / positive(trace(reflected)))
        values, vectors = eigh(torch.stack([reflected + share * weights * weights.mT for share in _DIRECT_SHARES], 1))
        values = (values[:, :, None] + to_device(_NOISES, values.device, values.dtype)[:, None]).flatten(1, 2)
        vectors = vectors.repeat_interleave(len(_NOISES), 1)
        precision = (vectors / values[..., None, :]) @ vectors.mH
        # A strong direct path or a channel of low rank makes the entries repeat each other.
        gram = smaller_gram(channels.flatten(1, 3))
        entries = trace(gram).square() / positive(frame_sum(abs2(gram)))
        return cls(channels[:, None], reflected[:, None], precision, values.log().mean(2), entries[:, 0], places)

    def _form(self, weights: Tensor | float = 1.0) -> Tensor:
        """Return Q (B, D, P, P), with these ``weights`` (F, 1, 1, 1) on the subcarriers."""
        return (self.channels * weights).flatten(2, 4).mH @ self.channels.flatten(2, 4) * self.precision

    def _misfit(self) -> Tensor:
        """Return the misfit (B, D) of the channels as they are."""
        return positive(self._form().sum((2, 3)).real)

    def _corrected(self, turns: Tensor, count: int | None = None) -> "Alignment":
        """Undo ``turns`` (B, D, 1 or 2, P), a phase and any phase per subcarrier, on the first ``count`` of those."""
        places = self.places[:count]
        powers = torch.stack([torch.ones_like(places), places], 1)[:, : turns.shape[2]]
        channels = self.channels[:, :, :count] * turn(-powers @ turns)[:, :, :, None, None]
        return replace(self, channels=channels, places=places)

    def _first_phases(self, count: int | None = None) -> Tensor:
        """Return the phases (B, D, 1, P) that Q's least eigenvector undoes, on the first ``count`` subcarriers."""
        form = replace(self, channels=self.channels[:, :, :count])._form()
        energies = diagonal(form)
        scale = positive(energies).rsqrt() * (energies > 0)
        # A lost setting has an empty row, and would otherwise be the least eigenvector by itself.
        vector = eigh(add_diagonal(form * scale[..., None] * scale[..., None, :], energies == 0))[1][..., 0]
        return -(vector * vector.sum(2, keepdim=True).conj()).angle()[:, :, None]

    def _refined(self, turns: Tensor, count: int | None = None) -> Tensor:
        """Return ``turns`` after some Gauss-Newton steps on the first ``count`` subcarriers."""
        terms = range(turns.shape[2])
        for _ in range(_STEPS):
            rest = self._corrected(turns, count)
            forms = [rest._form(rest.places[:, None, None, None] ** order) for order in range(2 * len(terms) - 1)]
            curvature = torch.cat([torch.cat([forms[i + j].real for j in terms], 3) for i in terms], 2)
            slope = torch.cat([forms[i].sum(3).imag for i in terms], 2)
            # Turning all settings alike changes nothing, so a light loading holds that direction still.
            spread = inverse(add_diagonal(curvature, 1e-6 * diagonal(curvature).mean(2, keepdim=True)))
            turns = turns + (spread @ slope[..., None]).view_as(turns).nan_to_num(0).clamp(-1, 1)
        return turns

    def _best(self, values: Tensor, misfit: Tensor, before: Tensor, cost: Tensor | float) -> Turns:
        """Return the likeliest of the D ``values`` (B, D, rows, n), which cut the misfit (B, D) from ``before``.

        They must cut it clearly, and gain more nats than the ``cost`` of describing them.
        """
        least, best = (misfit.log() + self.spread).min(1, keepdim=True)
        gain = (before.log() + self.spread).amin(1, keepdim=True) - least
        nats = (gain * self.entries * self.precision.shape[-1] - cost).where(gain > math.log(_CLEAR), 0)
        nats = nats.clamp_min(0)[..., None]
        likeliest = torch.take_along_dim(values, best[..., None, None], 1)[:, 0]
        return Turns(likeliest.where(nats > 0, 0), nats, (nats > 0) & (best[..., None] >= len(_NOISES)))

    def _cost_of_each(self) -> Tensor:
        """Return the nats (B, 1) of one angle a setting: uniform at first, then known to 1 / √(2 entries) radians."""
        return self.precision.shape[-1] * (2 * math.tau * self.entries).log() / 2

    def _scaled(self, logs: Tensor) -> "Alignment":
        """Undo gains whose logarithms are ``logs`` (B, D, 1, P)."""
        return replace(self, channels=self.channels * (-logs).exp()[:, :, :, None, None])

    def _log_gains(self) -> Tensor:
        """Return the logarithms (B, D, 1, P), of mean 0, of the likeliest gains."""
        form = self._form().real
        is_lost = diagonal(form) == 0
        form = add_diagonal(form * (form.shape[-1] / self._misfit())[..., None, None], is_lost)
        # With y's Jacobian, the likeliest u > 0 minimises uᵀ Q u / 2 - Σ log u. It is convex: use Newton's method.
        corrections = torch.ones_like(form[..., 0])
        for _ in range(_GAIN_STEPS):
            slope = (form @ corrections[..., None])[..., 0] - corrections.reciprocal()
            step = (inverse(add_diagonal(form, corrections**-2)) @ slope[..., None])[..., 0].nan_to_num(0)
            corrections = corrections - step / (2 * step / corrections).amax(2, keepdim=True).clamp_min(1)
        logs = (-corrections.log() * ~is_lost)[:, :, None]
        return logs - logs.sum(3, keepdim=True) * (~is_lost / (~is_lost).sum(2, keepdim=True).clamp_min(1))[:, :, None]

    def _misfit_if_telling(self) -> Tensor:
        """Return the misfit (B, D) of channels whose gains were undone; infinite unless C fits them better than noise.

        Gains can make any settings equally strong. But under a DFT schedule, a few paths also light only some.
        """
        misfit = self._misfit()
        as_noise = abs2(self.channels).sum((2, 3, 4, 5))
        return misfit.where(_CLEAR * misfit * self.spread.exp() < as_noise, torch.inf)

    def phases(self) -> Turns:
        """Return the phase (B, 1, P) by which each setting has been turned, in radians and of mean 0.

        Jumps of the gain would hide the phases, so those are also sought together with a gain for each setting.
        """
        first = self._first_phases()
        alone = self._refined(first)
        scaled = self._scaled(self._corrected(first)._log_gains())
        beside_gains = scaled._refined(first)
        before, cost = self._misfit(), self._cost_of_each()
        plain = self._best(_unwrapped(alone), self._corrected(alone)._misfit(), before, cost)
        # A free complex gain for each setting fits one entry of its channel, whatever that holds.
        others = replace(self, entries=self.entries - 1)
        after = scaled._corrected(beside_gains)._misfit_if_telling()
        both = others._best(_unwrapped(beside_gains), after, before, cost)
        return where_frames(both.nats > plain.nats.maximum(self.gains().nats), both, plain)

    def gains(self) -> Turns:
        """Return the logarithm (B, 1, P) of the amplitude by which each setting has been scaled, of mean 0."""
        logs = self._log_gains()
        return self._best(logs, self._scaled(logs)._misfit_if_telling(), self._misfit(), self._cost_of_each())

    def delays(self) -> Turns:
        """Return each setting's delay (B, 1, P), in OFDM symbols and of mean 0, whatever its phase."""
        plain = self._refined(self._first_phases())
        small = self._refined(torch.cat([plain, torch.zeros_like(plain)], 2))
        # A long delay turns a wide band many times. So also start from the middle subcarrier, and widen by steps.
        large = torch.cat([self._first_phases(1), torch.zeros_like(plain)], 2)
        for doublings in range(1, (len(self.places) - 1).bit_length() + 1):
            large = self._refined(large, 2**doublings)
        misfits = [self._corrected(turns)._misfit() for turns in (small, large)]
        delays = torch.where((misfits[0] < misfits[1])[..., None, None], small, large)[:, :, 1:] / -math.tau
        delays = delays - delays.mean(3, keepdim=True)
        return self._best(delays, torch.minimum(*misfits), self._corrected(plain)._misfit(), self._cost_of_each())

    def frequencies(self) -> Turns:
        """Return each user's steady turn (B, M, 1), in cycles a setting."""
        settings = self.precision.shape[-1]
        rows = self.channels.transpose(2, 3).flatten(3, 4)
        forms = rows.mH @ rows * self.precision[:, :, None]
        grid = torch.fft.fftfreq(_OVERSAMPLING * settings, device=rows.device, dtype=self.spread.dtype)
        # The misfit at each frequency is the Fourier transform of Q's sums along its diagonals.
        index = torch.arange(settings, device=grid.device)
        lags = (index - index[:, None]).flatten() % len(grid)
        by_lag = forms.new_zeros(*forms.shape[:3], len(grid)).index_add_(3, lags, forms.flatten(3))
        misfits, best = torch.fft.fft(by_lag).real.min(-1)
        cost = forms.shape[2] * (math.log(len(grid)) + 2)
        return self._best(grid[best][..., None], positive(misfits.sum(2)), self._misfit(), cost)

    def error_share(self) -> Tensor:
        """Return the error (B, 1, 1) that a fitted phase or gain for each setting adds to a free cascade's NMSE."""
        settings = self.precision.shape[-1]
        rows = self.channels.flatten(2, 4)
        form = self._form().real
        misfit = self._misfit()[..., None, None]
        # The values' mean is fixed at 0, and those of lost settings change nothing.
        held = add_diagonal(form + misfit, misfit[..., 0] * (diagonal(form) == 0))
        covariance = inverse(held) * misfit / (2 * rows.shape[2] * settings)
        # The cascade's estimate is Φᴴ C⁻¹ g, so this form gives its energy.
        energy = (rows.mH @ rows * (self.precision @ self.reflected @ self.precision)).real
        centring = torch.eye(settings, device=form.device, dtype=form.dtype) - 1 / settings
        shares = (centring @ covariance @ centring * energy).sum((2, 3)) / positive(energy.sum((2, 3)))
        best = (self._misfit().log() + self.spread).argmin(1, keepdim=True)
        return shares.gather(1, best).nan_to_num(0).clamp(0, 1)[..., None]
