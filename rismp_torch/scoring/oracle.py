"""Least squares for a genie that is told the direction of every path, and nothing of their gains."""

from collections.abc import Sequence

import torch
from torch import Tensor

from rismp_torch.numerics.linalg import pseudo_inverse
from rismp_torch.numerics.memory import require_memory
from rismp_torch.numerics.tensors import slot_phases
from rismp_torch.scenario.multipath import Rays
from rismp_torch.scenario.truth import Truth
from rismp_torch.scoring.metrics import Guess


def _one_frame(truth: Truth, frame: int, rays: Rays) -> tuple[Tensor, Tensor]:
    """Return the cascade (K, N, M) and the direct path (K, M). Each pair of paths has a gain of its own."""
    slots = truth.pilot_slots
    y, x = truth.y[frame][:, slots], truth.x[frame][:, slots]
    phases = slot_phases(truth.phases[frame, None], truth.x.shape[2])[0][:, slots]
    beams, leaving = (response[0].to(y) for response in rays.responses(0))
    arriving = rays.responses(1)[1].to(y)
    waves = leaving[:, None, None] * arriving  # (Hr's paths, M, a user's paths, N)
    beam_of = torch.arange(len(beams), device=y.device).repeat_interleave(arriving.shape[:2].numel())
    sent = (waves @ phases * x[:, None]).flatten(0, 2)
    if truth.h_d is not None:
        # A direct path is M more unknowns at each antenna.
        antennas = torch.arange(len(y), device=y.device).repeat_interleave(len(x))
        beam_of = torch.cat([beam_of, len(beams) + antennas])
        beams = torch.cat([beams, torch.eye(len(y)).to(y)])
        sent = torch.cat([sent, x.repeat(len(y), 1)])
    if truth.combiner_bases is None:
        gram = (beams.conj() @ beams.mT)[beam_of[:, None], beam_of] * (sent.conj() @ sent.mT)
    else:
        bases = truth.combiner_bases[frame, slots]
        require_memory(32 * len(sent) * bases[:, 0].numel(), f"oracle_ls with {len(sent)} unknowns", y.device)
        heard = ((beams @ bases.conj())[:, beam_of] * sent.T[..., None]).transpose(0, 1).flatten(1)
        gram = heard.conj() @ heard.mT
        y = truth.heard(truth.y)[frame][:, slots]
    gains = pseudo_inverse(gram) @ torch.linalg.vecdot(sent, (beams.conj() @ y)[beam_of])
    reflected, direct = gains.tensor_split([waves.shape[:3].numel()])
    cascade = torch.einsum("lk,lmj,lmjn->knm", beams[: len(waves)], reflected.view(waves.shape[:3]), waves)
    return cascade, direct.view(len(y), -1)


def least_squares_on_true_paths(truth: Truth, rays: Sequence[Rays]) -> Guess:
    """Return the estimate from the pilots of frames on one carrier, whose paths are ``rays``."""
    cascade, h_d = map(torch.stack, zip(*(_one_frame(truth, *pair) for pair in enumerate(rays)), strict=True))
    h_eff = torch.einsum("bknm,bpn->bpkm", cascade, truth.phases.to(cascade))
    if truth.h_d is None:
        return Guess(cascade=cascade, h_eff=h_eff)
    return Guess(cascade=cascade, h_eff=h_eff + h_d[:, None], h_d=h_d)
