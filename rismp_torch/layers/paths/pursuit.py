"""Orthogonal matching pursuit over atoms that are outer products of a beam and a measured wave."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from rismp_torch.numerics.linalg import add_diagonal, diagonal, inverse
from rismp_torch.numerics.tensors import abs2, positive

_MARGIN = 1.0  # Nats by which an atom must exceed the largest energy that noise gives among all atoms.
_BEAMS = 24  # Only the residual's strongest beams are searched in a step.


@dataclass(frozen=True)
class Support:
    """The atoms of each of J problems in a frame: indices (B, J, atoms), and gains that are 0 where one is unused."""

    beams: Tensor
    waves: Tensor
    gains: Tensor
    residual: Tensor


def pursue(
    z: Tensor, beams: Tensor, measured: Tensor, steps: int, noise: Tensor, elements: int, given: Tensor | None = None
) -> Support:
    """Explain each z (B, J, K, P) by up to ``steps`` atoms beam × measured waveᵀ, refitting all gains in each step.

    Args:
        beams: (beams, K), of unit norm.
        measured: each wave as the settings measure it, (B, waves, P).
        noise: the variance (B, 1, 1) of z's entries. A problem ends at its first atom that could be noise.
        elements: of the RIS, which is how many of the waves are independent.
        given: waves (B, J, count) that the first steps take, whatever they explain.
    """
    least = math.log(len(beams) * measured.shape[1]) + _MARGIN
    frame = torch.arange(len(z), device=z.device)[:, None, None]
    unit = (measured * positive(abs2(measured).sum(-1, keepdim=True)).rsqrt()).mH.resolve_conj()
    beam = wave = frame.new_zeros(*z.shape[:2], 0)
    used = beam > 0
    going = frame >= 0
    residual = z
    gains = z[..., 0, :0]
    for step in range(steps):
        in_beams = beams.conj() @ residual
        strongest = abs2(in_beams).sum(-1).topk(min(_BEAMS, len(beams))).indices
        in_beams = torch.take_along_dim(in_beams, strongest[..., None], 2)
        energy, best = abs2(in_beams.flatten(1, 2) @ unit).view(*z.shape[:2], -1).max(-1, keepdim=True)
        # What is still unexplained in the atom's beam is noise too, once it exceeds the real noise.
        level = torch.maximum(abs2(in_beams).mean(-1).gather(2, best // unit.shape[-1]), noise)
        new_wave = best % unit.shape[-1]
        if given is not None and step < given.shape[-1]:
            new_wave = given[..., step, None]
            energy = torch.full_like(energy, torch.inf)
        going = going & (energy > torch.maximum(least * noise, (math.log(elements) + _MARGIN) * level))
        beam = torch.cat([beam, strongest.gather(2, best // unit.shape[-1])], -1)
        wave, used = torch.cat([wave, new_wave], -1), torch.cat([used, going], -1)
        left, right = beams[beam], measured[frame, wave] * used[..., None]
        gram = (left.conj() @ left.mT) * (right.conj() @ right.mT)
        match = torch.linalg.vecdot(right, left.conj() @ z)
        gains = (inverse(add_diagonal(gram, ~used + 1e-5 * diagonal(gram))) @ match[..., None])[..., 0] * used
        residual = z - (left * gains[..., None]).mT @ right
    return Support(beam, wave, gains, residual)
