"""Each trial's errors. They count unknown entries only, and a figure that does not apply is left out."""

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from rismp_torch.numerics.tensors import abs2, frame_sum, widen
from rismp_torch.priors import Constellation, Prior
from rismp_torch.problem.estimate import Estimate
from rismp_torch.scenario.trials import Scenario
from rismp_torch.scenario.truth import Truth


@dataclass(frozen=True)
class Guess:
    """What is scored, shaped as in `Estimate`; None where there is nothing to score."""

    x: Tensor | None = None
    h_r: Tensor | None = None
    h_b: Tensor | None = None
    h_eff: Tensor | None = None
    h_d: Tensor | None = None
    llr: Tensor | None = None
    cascade: Tensor | None = None
    """The cascade, if it is not the product of the hops."""

    bounds: Mapping[str, Tensor] | None = None
    """Figures (B,) that a reference has in closed form."""

    knows_channel: bool = False
    source: Estimate | None = None
    """The estimate that this comes from, whose own report is then part of the figures."""

    @property
    def is_bare_bound(self) -> bool:
        """Whether it is only ``bounds``, with no estimate to design phases from."""
        return self.bounds is not None

    @classmethod
    def of(cls, found: Estimate) -> "Guess":
        """Return the scored part of a receiver's estimate."""
        return cls(found.x, found.h_r, found.h_b, found.h_eff, found.h_d, found.llr, found.own_cascade, source=found)


def _ratio(error: Tensor, energy: Tensor) -> Tensor:
    """Return ``error`` / ``energy`` as (B,). Where the truth is all zero, any error counts as 0 dB."""
    return torch.where(energy > 0, error / energy, (error > 0).to(error)).flatten()


def nmse(found: Tensor, true: Tensor) -> Tensor:
    """Return ‖found − true‖² / ‖true‖² for each frame of (B, ...), as (B,)."""
    return _ratio(frame_sum(abs2(found - true)), frame_sum(abs2(true)))


def _element_products(h_r: Tensor, h_b: Tensor, other_h_r: Tensor, other_h_b: Tensor) -> tuple[Tensor, Tensor]:
    """Return the inner products (B, N) of each element's columns of Hr, and of its rows of Hb."""
    return torch.linalg.vecdot(h_r, other_h_r, dim=-2), torch.linalg.vecdot(h_b, other_h_b, dim=-1)


def cascade_nmse(h_r: Tensor, h_b: Tensor, true_h_r: Tensor, true_h_b: Tensor) -> Tensor:
    """Return the NMSE (B,) of ``h_r[k, n] * h_b[n, m]``, without forming its K N M entries."""
    found, true = (h_r, h_b), (true_h_r, true_h_b)
    own, energy = (frame_sum(abs2(a).sum(-2) * abs2(b).sum(-1)) for a, b in (found, true))
    cross = frame_sum(torch.mul(*_element_products(*found, *true)).real)
    return _ratio((own - 2 * cross + energy).clamp_min(0), energy)


def _cascade_nmse(guess: Guess, truth: Truth) -> Tensor | None:
    """Return the cascade's NMSE (B,). For a surface that is not diagonal, the reflection's under unseen settings."""
    unseen = truth.unseen
    cascade = guess.cascade
    h_r, h_b = (None if hop is None else hop.to(truth.h_r) for hop in (guess.h_r, guess.h_b))
    if unseen is None:
        if cascade is not None:
            return nmse(cascade, truth.h_r[..., None] * truth.h_b[:, None])
        return None if h_r is None or h_b is None else cascade_nmse(h_r, h_b, truth.h_r, truth.h_b)
    true = truth.h_r[:, None] @ unseen.leaving(truth.h_b)
    if cascade is not None and cascade.shape[2] == truth.h_b.shape[1] * unseen.group:
        return nmse(unseen.channel(cascade), true)
    return None if h_r is None or h_b is None else nmse(h_r[:, None] @ unseen.leaving(h_b), true)


def align_scales(h_r: Tensor, h_b: Tensor, true_h_r: Tensor, true_h_b: Tensor) -> tuple[Tensor, Tensor]:
    """Move one complex scale per element from one hop to the other, so that they share it as the truth does.

    Norms are matched rather than errors minimised: a least-squares scale near 0 would blow up the other hop.
    """
    found, true = (h_r, h_b), (true_h_r, true_h_b)
    (r_own, b_own), (r_true, b_true) = ((p.real.sqrt() for p in _element_products(*a, *a)) for a in (found, true))
    r_cross, b_cross = _element_products(*found, *true)
    by_h_r, by_h_b = r_true / r_own, b_own / b_true

    def usable(scale: Tensor, fallback: Tensor | float) -> Tensor:
        return torch.where(scale.isfinite() & (scale != 0), scale, fallback)

    size = usable((by_h_r * by_h_b).sqrt(), usable(by_h_r, usable(by_h_b, 1.0)))
    turn = (r_cross / (r_own * r_true)).where(r_cross != 0, 0)
    turn = turn + (b_cross.conj() / (b_own * b_true)).where(b_cross != 0, 0)
    scale = size * usable(turn.sgn(), 1.0)
    return h_r * scale[:, None], h_b / scale[..., None]


def score(guess: Guess, truth: Truth, signal: Prior, exact_rows: int) -> dict[str, Tensor]:
    """Return each figure as (B,). With no ``exact_rows``, the hops are scored after `align_scales`."""
    figures = dict(guess.bounds or {})
    data = truth.data_slots
    if guess.x is not None and data:
        figures["nmse_x"] = nmse(guess.x[..., data], truth.x[..., data])
    if (error := _cascade_nmse(guess, truth)) is not None:
        figures["nmse_cascade"] = error
    h_r, h_b = guess.h_r, guess.h_b
    if h_r is not None and h_b is not None and not exact_rows:
        h_r, h_b = align_scales(h_r.to(truth.h_r), h_b.to(truth.h_b), truth.h_r, truth.h_b)
    if h_b is not None:
        figures["nmse_hb"] = nmse(h_b, truth.h_b)
    if h_r is not None and exact_rows < h_r.shape[1]:
        figures["nmse_hr"] = nmse(h_r[:, exact_rows:], truth.h_r[:, exact_rows:])
    if guess.h_eff is not None:
        figures["nmse_eff"] = nmse(guess.h_eff.reshape(truth.h_eff.shape), truth.h_eff)
    if guess.h_d is not None and truth.h_d is not None:
        figures["nmse_hd"] = nmse(guess.h_d, truth.h_d)
    if data and isinstance(signal, Constellation) and (llr := guess.llr) is not None:
        wrong = ((llr < 0) != signal.bits(truth.x[..., data])).flatten(1)
        figures["bit_errors"] = wrong.sum(1)
        figures["bits"] = torch.full_like(figures["bit_errors"], wrong.shape[1])
    if guess.source is not None:
        figures |= _self_report(guess.source, [] if guess.x is None else data, exact_rows)
    return figures


def coded_errors(guess: Guess, truth: Truth, scenario: Scenario) -> dict[str, Tensor]:
    """Return each trial's errors after decoding, and what was sent, as (B,); nothing for an uncoded link."""
    if scenario.code is None or guess.llr is None or not guess.llr.numel():
        return {}
    wrong = scenario.code.decode(guess.llr) != scenario.messages(truth.trials).to(guess.llr.device)
    blocks, bits = wrong.any(-1).flatten(1), wrong.flatten(1)
    sent = {"blocks": torch.ones_like(blocks).sum(1), "coded_bits": torch.ones_like(bits).sum(1)}
    return {"block_errors": blocks.sum(1), "coded_bit_errors": bits.sum(1)} | sent


def by_trial(figures: dict[str, Tensor]) -> list[dict[str, float]]:
    """Turn figures of shape (B,) into one record for each trial."""
    kinds = [float if values.is_floating_point() else int for values in figures.values()]
    table = torch.stack([values.double() for values in figures.values()], 1).tolist() if figures else []  # One read.
    return [{name: kind(value) for name, kind, value in zip(figures, kinds, row, strict=True)} for row in table]


def _self_report(found: Estimate, data_slots: list[int], exact_rows: int) -> dict[str, Tensor]:
    """Return what a receiver says of its own run, each (B,), with its predicted NMSE of the unknown entries."""
    figures = {name: getattr(found, name) for name in ("iterations", "start_iterations", "status", "residual")}
    figures |= {f"fitted_{name}": frames.long() for name, frames in (found.fitted or {}).items()}
    unknown = {
        "x": (found.x, found.x_var, (..., data_slots)),
        "hb": (found.h_b, found.h_b_var, (...,)),
        "hr": (found.h_r, found.h_r_var, (..., slice(exact_rows, None), slice(None))),
    }
    for name, (mean, var, part) in unknown.items():
        if mean is not None and var is not None and var[part].numel():
            error = frame_sum(widen(var[part]))
            figures[f"predicted_{name}"] = _ratio(error, error + frame_sum(abs2(widen(mean[part]))))
    if found.h_r_var is not None and found.h_b_var is not None:
        figures["predicted_cascade"] = found.predicted_nmse("cascade")
    return figures
