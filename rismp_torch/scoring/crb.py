"""The classical Cramér–Rao bound of the cascade: both hops and any direct path unknown, and no prior."""

import torch
from torch import Tensor

from rismp_torch.numerics.linalg import diagonal, eigh, pseudo_inverse
from rismp_torch.numerics.memory import require_memory
from rismp_torch.numerics.tensors import abs2, frame_sum, positive, rms, slot_phases
from rismp_torch.scenario.truth import Truth


def cascade_bound(truth: Truth, exact_rows: int) -> Tensor:
    """Return the least NMSE (B,) of an unbiased estimate from the pilots, which must determine the cascade.

    Hr and the direct path are eliminated, which leaves Hb's Fisher matrix as entrywise products. It is singular along
    each element's free scale, which the cascade does not depend on.
    """
    h_r, h_b, x = truth.h_r / rms(truth.h_r), truth.h_b / rms(truth.h_b), truth.x[..., truth.pilot_slots]
    (frames, elements, users), antennas = h_b.shape, h_r.shape[1]
    size = elements * users
    require_memory(
        16 * frames * size * (12 * size + 4 * x.shape[2]),
        f"the Cramér–Rao bound for {size} entries of Hb",
        x.device,
        True,
    )
    phases = slot_phases(truth.phases, truth.x.shape[-1])[..., truth.pilot_slots]
    feeds, lit = (phases[:, :, None] * x[:, None]).flatten(1, 2), phases * (h_b @ x)
    if truth.h_d is not None:
        feeds, lit = (each - each @ x.mH @ pseudo_inverse(x @ x.mH) @ x for each in (feeds, lit))
    lit_inverse = pseudo_inverse(lit @ lit.mH)
    leak = feeds @ lit.mH @ lit_inverse  # What an error in each entry of Hb does to each column of Hr.
    known, others = (
        (rows.mH @ rows).repeat_interleave(users, 1).repeat_interleave(users, 2)
        for rows in h_r.tensor_split([exact_rows], 1)
    )
    fisher = sum(seen * (each.conj() @ each.mT) for seen, each in ((known, feeds), (others, feeds - leak @ lit)))
    values, vectors = (each[..., elements * (not exact_rows) :] for each in eigh(torch.as_tensor(fisher)))
    covariance = (vectors / positive(values)[:, None]) @ vectors.mH
    through = leak.mT @ (covariance * others.conj())
    h_r_error = (antennas - exact_rows) * diagonal(lit_inverse) + torch.linalg.vecdot(leak.mT, through).real
    shared = through.unflatten(2, (elements, users)).diagonal(dim1=1, dim2=2).mT * h_b
    error = (
        frame_sum(h_r_error * abs2(h_b).sum(2))
        + frame_sum(diagonal(covariance * (known + others).conj()))
        - 2 * frame_sum(shared.real)
    )
    noise_var = truth.noise_var / (rms(truth.h_r) * rms(truth.h_b)).square()
    return (error * noise_var / frame_sum(abs2(h_r).sum(1) * abs2(h_b).sum(2))).flatten()
