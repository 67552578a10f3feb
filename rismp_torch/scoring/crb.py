"""The classical Cramér–Rao bound of the cascade: both hops and any direct path unknown, and no prior."""

import torch
from torch import Tensor

from rismp_torch.layers.schedule.excitation import MatrixExcitation
from rismp_torch.numerics.linalg import diagonal, eigh, pseudo_inverse
from rismp_torch.numerics.memory import require_memory
from rismp_torch.numerics.tensors import abs2, frame_sum, positive, rms, slot_phases
from rismp_torch.scenario.truth import Truth

_NULL = 1e-11  # In double precision, a Fisher matrix's eigenvalue below this share of the largest counts as zero.


def cascade_bound(truth: Truth, exact_rows: int) -> Tensor:
    """Return the least NMSE (B,) of an unbiased estimate from the pilots, which must determine the cascade.

    Hr and the direct path are eliminated, which leaves Hb's Fisher matrix as entrywise products. It is singular along
    each element's free scale, which the cascade does not depend on.
    """
    h_r, h_b = truth.h_r / rms(truth.h_r), truth.h_b / rms(truth.h_b)
    x = truth.x[..., truth.pilot_slots]
    frames, elements, users = h_b.shape
    antennas = h_r.shape[1]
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
        feeds, lit = (rows - rows @ x.mH @ pseudo_inverse(x @ x.mH) @ x for rows in (feeds, lit))
    lit_inverse = pseudo_inverse(lit @ lit.mH)
    leak = feeds @ lit.mH @ lit_inverse  # What an error in each entry of Hb does to each column of Hr.
    known, others = (
        (rows.mH @ rows).repeat_interleave(users, 1).repeat_interleave(users, 2)
        for rows in h_r.tensor_split([exact_rows], 1)
    )
    fisher = sum(seen * (slopes.conj() @ slopes.mT) for seen, slopes in ((known, feeds), (others, feeds - leak @ lit)))
    values, vectors = (part[..., elements * (not exact_rows) :] for part in eigh(torch.as_tensor(fisher)))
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


def surface_bound(truth: Truth, exact_rows: int) -> Tensor | None:
    """Return `cascade_bound` for the channel under ``truth.unseen``; None if the pilots of any frame leave that open.

    Hr's error has one part from the noise and one from Hb's error. The two are uncorrelated, so their energies add.
    """
    assert truth.surface is not None and truth.unseen is not None
    h_r, h_b = truth.h_r / rms(truth.h_r), truth.h_b / rms(truth.h_b)
    x = truth.x[..., truth.pilot_slots]
    frames, elements, users = h_b.shape
    antennas = h_r.shape[1]
    count = truth.unseen.blocks.shape[1]
    size = elements * users
    hold = truth.x.shape[2] // truth.phases.shape[1]
    needed = 16 * frames * size * (8 * size + 5 * antennas * (x.shape[2] + count * users))
    require_memory(needed, f"the Cramér–Rao bound for {size} entries of Hb", x.device, True)
    in_turn = torch.eye(users, dtype=x.dtype, device=x.device).repeat(frames, 1, count)
    pilots, unseen = (
        MatrixExcitation(surface.gains(), tuple(settings), symbols, False, surface)
        for surface, settings, symbols in (
            (truth.surface, (slot // hold for slot in truth.pilot_slots), x),
            (truth.unseen, (column // users for column in range(count * users)), in_turn),
        )
    )
    lit, new_lit = (excitation.reflect(h_b[:, None]) for excitation in (pilots, unseen))
    slopes, new_slopes = (excitation.jacobian(h_r).flatten(2, 3) for excitation in (pilots, unseen))
    if truth.h_d is not None:
        lit, slopes = (rows - rows @ x.mH[:, None] @ (pseudo_inverse(x @ x.mH) @ x)[:, None] for rows in (lit, slopes))
    lit_inverse = pseudo_inverse(lit @ lit.mH)
    is_open = torch.arange(antennas, device=x.device) >= exact_rows
    leak = slopes @ lit.mH @ lit_inverse * is_open[:, None, None]
    fisher, effect = (
        (rows := (own - leak @ through).transpose(1, 2).flatten(2)).conj() @ rows.mT
        for own, through in ((slopes, lit), (new_slopes, new_lit))
    )
    values, vectors = eigh(fisher)
    effects = torch.linalg.vecdot(vectors, effect @ vectors, dim=1).real
    is_measured = values > _NULL * values[:, -1:]
    lacks_rank = diagonal(lit_inverse @ lit @ lit.mH).sum(-1) < (elements - 0.5) * (exact_rows < antennas)
    if lacks_rank.any() or ((effects * ~is_measured).sum(1) > 1e-6 * effects.sum(1)).any():
        return None
    error = frame_sum(effects * is_measured / positive(values))
    error = error + (antennas - exact_rows) * frame_sum(diagonal(new_lit.mH @ lit_inverse @ new_lit))
    noise_var = truth.noise_var / (rms(truth.h_r) * rms(truth.h_b)).square()
    return (error * noise_var / frame_sum(abs2(h_r[:, None] @ new_lit))).flatten()


def combined_bound(truth: Truth, exact_rows: int) -> Tensor | None:
    """Return `cascade_bound` behind combiners; None if the pilots of any frame leave the cascade open.

    The combiners mix Hr's rows, so all unknowns share one Fisher matrix.
    """
    assert truth.combiner_bases is not None
    slots = truth.pilot_slots
    h_r, h_b = truth.h_r / rms(truth.h_r), truth.h_b / rms(truth.h_b)
    frames, elements, users = h_b.shape
    antennas = h_r.shape[1]
    x = truth.x[..., slots]
    heard = truth.combiner_bases[:, slots].conj()
    size = (antennas + users) * (elements + users)
    needed = 16 * frames * size * (6 * size + 2 * heard[0, :, 0].numel())
    require_memory(needed, f"the Cramér–Rao bound for {size} unknowns behind combiners", x.device, True)
    phases = slot_phases(truth.phases, truth.x.shape[-1])[..., slots]
    slopes = [
        torch.einsum("btkr,bnt->btrkn", heard[:, :, exact_rows:], phases * (h_b @ x)),
        torch.einsum("btkr,bkn,bnt,bmt->btrnm", heard, h_r, phases, x),
        *[torch.einsum("btkr,bmt->btrkm", heard, x)] * (truth.h_d is not None),
    ]
    jacobian = torch.cat([slope.flatten(3) for slope in slopes], 3).flatten(1, 2)
    values, vectors = eigh(jacobian.mH @ jacobian)
    # The energy by which each eigenvector of the Fisher matrix moves the cascade.
    of_h_r, of_h_b = vectors.mT.tensor_split([(antennas - exact_rows) * elements], 2)
    of_h_r = of_h_r.unflatten(2, (-1, elements))
    of_h_b = of_h_b[..., : elements * users].unflatten(2, (elements, users))
    cross = (of_h_r * h_r[:, None, exact_rows:].conj()).sum(2) * (of_h_b.conj() * h_b[:, None]).sum(3)
    own = abs2(of_h_r).sum(2) * abs2(h_b).sum(2)[:, None] + abs2(of_h_b).sum(3) * abs2(h_r).sum(1)[:, None]
    effects = (own + 2 * cross.real).sum(2)
    is_measured = values > _NULL * values[:, -1:]
    if ((effects * ~is_measured).sum(1) > 1e-6 * effects.sum(1)).any():
        return None
    noise_var = truth.noise_var / (rms(truth.h_r) * rms(truth.h_b)).square()
    error = frame_sum(effects * is_measured / positive(values))
    return (error * noise_var / frame_sum(abs2(h_r).sum(1) * abs2(h_b).sum(2))).flatten()
