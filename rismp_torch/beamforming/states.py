"""The search among a surface's discrete states. It starts from the results of `Search`, and shares its array shapes."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from rismp_torch.beamforming.link import lmmse_errors
from rismp_torch.beamforming.powers import improve_powers, with_powers
from rismp_torch.beamforming.search import STARTS, Candidates, Search
from rismp_torch.numerics.tensors import abs2, positive, to_device
from rismp_torch.numerics.waves import turn

_ROUNDS = (
    (2 * STARTS, 4),
    (8, 5),
    (4, 5),
    (2, 6),
)  # For each round: the best candidates that are kept, and their steps.
_SHORTLIST = 16  # The elements whose change is tried exactly in one step.
_HARDEN_STATES = 8  # The most for which `_harden` runs. With more states, plain rounding loses too little to matter.
_HARDEN_STEPS = 40
_HARDEN_RATE = 0.5


@dataclass(frozen=True)
class EvenStates:
    """``count`` states of modulus 1, evenly spaced."""

    count: int

    @property
    def symmetry(self) -> float:
        """The smallest rotation, in radians, that maps the set of states onto itself."""
        return math.tau / self.count

    def coefficients(self, states: Tensor) -> Tensor:
        """Return the coefficients of ``states`` (B, 1, S, N, choices), in double precision."""
        return turn(states.double() * self.symmetry)

    def nearest(self, direction: Tensor) -> Tensor:
        """Return the states (B, 1, S, N) with the largest projection on the complex ``direction``."""
        return (direction.angle().double() / self.symmetry).round().long() % self.count

    def rivals(self, states: Tensor) -> Tensor:
        """Return the states (B, 1, S, N, choices) that are worth trying: the neighbours and the opposite one."""
        return (states[..., None] + to_device(sorted({1, self.count // 2, self.count - 1}), states.device)) % self.count


@dataclass(frozen=True)
class OwnStates:
    """Each element's own coefficients, ``table`` (B, 1, N, count). `EvenStates` describes the methods."""

    table: Tensor
    symmetry = math.tau

    @property
    def count(self) -> int:
        return self.table.shape[-1]

    def coefficients(self, states: Tensor) -> Tensor:
        return torch.take_along_dim(self.table[:, :, None], states, -1)

    def nearest(self, direction: Tensor) -> Tensor:
        return (self.table[:, :, None] * direction.conj()[..., None]).real.argmax(-1)

    def rivals(self, states: Tensor) -> Tensor:
        return (states[..., None] + torch.arange(1, max(self.count, 2), device=states.device)) % self.count


class StateSearch:
    """Chooses one of the surface's ``states`` for each element of the link of ``search``."""

    def __init__(self, search: Search, states: EvenStates | OwnStates) -> None:
        self.search, self.states = search, states

    def _harden(self, start: Candidates) -> tuple[Tensor, Tensor]:
        """Relax each element to the convex hull of its states, and go by mirror ascent from near its centre to a state.

        Return the direction in which each element has moved, and the users' powers.
        """
        search = self.search
        pull = 0.1 * turn(start.setting)
        powers = start.powers
        every = torch.arange(self.states.count, device=pull.device).view(1, 1, 1, 1, -1)
        corners = self.states.coefficients(every).to(pull.dtype).movedim(-1, 0).contiguous()
        scaled = corners.conj() * positive(abs2(corners).amax(0).mean(-1, keepdim=True)).rsqrt()
        for _ in range(_HARDEN_STEPS):
            field, errors = search.field(((pull * scaled).real.softmax(0) * corners).sum(0), powers)
            pull = pull + field * (_HARDEN_RATE / positive(abs2(field).mean(-1, keepdim=True)).sqrt())
            powers = improve_powers(powers, errors, search.weights) if search.link.downlink else powers
        return pull, powers

    def _rates(self, grams: Tensor, powers: Tensor) -> Tensor:
        """Return the rates (B, 1, S, trials) for ``grams`` (B, F, S, trials, M, M)."""
        errors = lmmse_errors(with_powers(grams, powers[..., None, :]))
        return self.search.rate(errors, self.search.weights[..., None, :])[..., 0]

    def _improve(self, found: Candidates) -> Candidates:
        """Change the states of up to 16 elements, as many as raises the rate most. The work hardly depends on N."""
        search = self.search
        states = found.setting
        powers = found.powers
        phases = self.states.coefficients(states[..., None]).to(search.h_r_t.dtype)
        field, errors = search.field(phases[..., 0], powers)
        powers = improve_powers(powers, errors, search.weights) if search.link.downlink else powers

        # The gradient shortlists the changes whose rates are then computed exactly.
        rivals = self.states.rivals(states)
        changes = self.states.coefficients(rivals).to(phases.dtype) - phases
        slopes, which = (changes * field.conj()[..., None]).real.max(-1, keepdim=True)
        listed = slopes[..., 0].topk(min(_SHORTLIST, states.shape[-1])).indices
        rival = rivals.gather(-1, which)[..., 0].gather(-1, listed)
        change = changes.gather(-1, which)[..., 0].gather(-1, listed)
        h_r = torch.take_along_dim(search.h_r_t[:, :, None], listed[..., None], 3)
        h_b = torch.take_along_dim(search.h_b_t.mT[:, :, None], listed[..., None], 3)
        moved = change[..., None] * h_b
        channels = search.channels(phases[..., 0])
        gram = search.gram(channels)[..., None, :, :]

        # One element changes G by a rank-one matrix, and so GᴴG by one of rank two.
        seen = h_r @ channels.mH + moved.conj() * (abs2(h_r).sum(-1, keepdim=True) / 2)
        half = seen.to(gram.dtype)[..., None] * moved[..., None, :] * search.gain[..., None]
        ranks = self._rates(gram + half + half.mH, powers).argsort(dim=-1, descending=True, stable=True).argsort()

        # Try the best 0, 1, 2, 4, 8 and 16 changes together, and keep the set with the highest rate.
        counts = to_device([0, *(2**power for power in range(_SHORTLIST.bit_length()))], ranks.device)
        together = ranks[..., None, :] < counts[:, None]
        feeds = (together[..., None, :] * moved.mT[..., None, :, :]).flatten(3, 4)
        tried = channels[..., None, :, :] + (feeds @ h_r).unflatten(3, (len(counts), -1))
        grams = search.gram(tried.flatten(2, 3)).unflatten(2, tried.shape[2:4])
        rate, best = self._rates(grams, powers).max(-1, keepdim=True)
        new = torch.where(ranks < counts[best], rival, states.gather(-1, listed))
        return Candidates(states.scatter(-1, listed, new), powers, rate)

    def run(self, best: Candidates, starts: Candidates) -> Candidates:
        """Return the best states found, from each of the ``starts`` and from 16 common rotations of ``best``."""
        few = self.states.count <= _HARDEN_STATES
        direction, powers = self._harden(starts) if few else (turn(starts.setting), starts.powers)
        turns = (torch.arange(STARTS, device=powers.device)[:, None] / STARTS - 0.5) * self.states.symmetry
        found = Candidates(
            self.states.nearest(torch.cat([turn(best.setting + turns), direction], 2)),
            torch.cat([best.powers.expand_as(powers), powers], 2),
            starts.rate.repeat(1, 1, 2, 1),
        )
        for count, steps in _ROUNDS:
            found = found.best(count)
            for _ in range(steps):
                found = self._improve(found)
        return found.best(1)
