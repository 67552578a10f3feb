"""First values for each setting's phase and gain, where there are only about as many settings as elements.

Some cascade then explains any such jumps, so `Alignment` does not see them. But each element's true cascade, antennas
by users, has rank one, and jumps mix the elements. The corrections u that restore the rank are found by Gauss-Newton:
with each element's two directions held, what lies outside them is a quadratic form uᴴ Q u.
"""

import torch
from torch import Tensor

from rismp_torch.impairments.base import Air
from rismp_torch.numerics.linalg import add_diagonal, diagonal, eigh, inverse
from rismp_torch.numerics.tensors import abs2, frame_mean, frame_sum, positive, widen
from rismp_torch.problem.description import FEW_SPARE
from rismp_torch.problem.design import MOST_SETTINGS, PilotFit
from rismp_torch.problem.problem import Problem

_MOST_ROWS = 4  # Of y's strongest modes, and of the users. More would cost time, and these show the rank already.
_MOST_ELEMENTS, _AT_ONCE = 128, 16  # The elements that are looked at, and how many are held in memory together.
_STEPS = 12
_STEP_VAR = 0.1  # The prior variance of a step in log u. It holds the directions that the rank hardly shows.


def _outside_rank_one(channels: Tensor, unmixing: Tensor) -> Tensor:
    """Return Q (B, P, P), for the settings' ``channels`` (B, P, K, M) and the elements' ``unmixing`` rows (B, n, P)."""
    cascade = (unmixing @ channels.flatten(2)).unflatten(2, channels.shape[2:])
    other_rows = eigh(cascade @ cascade.mH)[1][..., :-1]
    other_columns = eigh(cascade.mH @ cascade)[1][..., :-1]
    outside = torch.einsum("bnki,bpkm,bnmj->bnijp", other_rows.conj(), channels, other_columns)
    outside = (outside * unmixing[:, :, None, None]).flatten(1, 3)
    return outside.mH @ outside


def log_gains_from_rank(problem: Problem) -> tuple[Tensor, Tensor] | None:
    """Return the logarithm (B, 1, P) of each setting's complex gain, and the error variance (B, 1, 1) of either part.

    None unless the frames have several antennas and users, and 1 to 1.5 settings for each element.
    """
    settings, elements = problem.schedule.shape[1:]
    unknowns = elements + problem.direct_path
    is_plain = problem.surface is None and settings == Air.of(problem).setting_count and problem.y.is_complex()
    is_square = unknowns <= settings < min(FEW_SPARE * elements, MOST_SETTINGS)
    antennas, users = (min(count, _MOST_ROWS) for count in (problem.sizes.antennas, problem.sizes.users))
    step = -(-elements // _MOST_ELEMENTS)
    equations = (antennas - 1) * (users - 1) * (elements // step) + antennas * users * (settings - unknowns)
    if not (is_plain and is_square and min(antennas, users) > 1 and equations >= 2 * settings):
        return None
    fit = PilotFit(problem)
    weights = fit.weights / positive(frame_mean(fit.weights))
    modes = eigh(problem.y @ problem.y.mH)[1][..., -antennas:]
    subcarrier = 0 if problem.band is None else problem.band.pilot_places[len(problem.band.pilot_places) // 2]
    channels = fit.channels(modes.mH @ problem.y)[:, subcarrier, ..., :users] * weights[..., None]
    phases = widen(problem.schedule)
    phases = torch.cat([phases, torch.ones_like(phases[..., :1])], 2)[..., :unknowns] * weights
    noise_var = widen(problem.noise_var) * frame_mean(fit.weights).square().reciprocal() / problem.sizes.users
    unmixing = inverse(add_diagonal(phases.mH @ phases, noise_var[:, 0])) @ phases.mH
    unreached = add_diagonal(-phases @ unmixing, 1.0)
    unreached = unreached.mH @ unreached * (settings > unknowns)
    unmixing = unmixing[:, :elements:step]
    unmixing = unmixing * positive(abs2(unmixing).sum(2, keepdim=True)).rsqrt()

    logs = torch.zeros_like(phases[..., :1])
    for _ in range(_STEPS):
        corrected = channels * (-logs).exp()[..., None]
        form = unreached * (corrected.flatten(2).conj() @ corrected.flatten(2).mT)
        for some in unmixing.split(_AT_ONCE, 1):
            form = form + _outside_rank_one(corrected, some)
        level = positive(frame_sum(form.real)) / (equations - settings)
        spread = inverse(add_diagonal(form / level, 1 / _STEP_VAR))
        # Shrinking all gains alike would lower any misfit, so hold their mean.
        common = spread.sum(2, keepdim=True)
        spread = spread - common * common.mH / positive(frame_sum(common.real))
        logs = logs + (spread @ form.sum(2, keepdim=True) / level).nan_to_num(0)
    var = frame_mean(diagonal(spread)) / 2
    return logs.mT, positive(var).to(problem.noise_var)
