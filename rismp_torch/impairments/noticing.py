"""Impairments that a frame shows, though nobody has asked for them to be fitted."""

import torch

from rismp_torch.impairments.base import Air, Effect, Leftover
from rismp_torch.impairments.registry import IMPAIRMENTS
from rismp_torch.problem import Estimate, Problem, Status
from rismp_torch.problem.design import is_even

_UNUSABLE = 0.1  # A predicted NMSE from which the fit says too little of an impairment.
_FEWEST_SETTINGS = 8  # With fewer, nothing stands out from chance.


def unasked(problem: Problem, found: Estimate) -> list[str]:
    """Return a warning that names the impairments that ``found`` seems to leave in ``problem``, if there are any."""
    if found.h_r is None or Air.of(problem).setting_count < _FEWEST_SETTINGS or not problem.y.is_complex():
        return []
    left = Leftover.of_estimate(problem, Effect(), found)
    shown = torch.stack([each().shows(left).flatten() for each in IMPAIRMENTS.values()])
    is_fitted = found.status != Status.DIVERGED
    if shown.any() and not is_even(problem):
        # The signs are judged against the scatter between settings. Where those differ by design, that is no yardstick,
        # and only a plain model that had samples to spare and still misses them points to the radio.
        is_fitted = is_fitted & (found.residual > 1)
    shown = shown & is_fitted
    if not (names := [name for name, count in zip(IMPAIRMENTS, shown.sum(1).tolist(), strict=True) if count]):
        return []
    return [
        f"{int(shown.any(0).sum())} of {shown.shape[1]} frames show signs of {' or '.join(names)}, so their errors "
        f"may be far above those predicted; fit that with impairments={names}, or impairments='auto'"
    ]


def unresolved(found: Estimate) -> list[str]:
    """Return a warning if frames whose impairments were fitted have ended with no usable channel."""
    if (
        not found.impairments
        or found.h_r_var is None
        or not (count := int((found.predicted_nmse("cascade") > _UNUSABLE).sum()))
    ):
        return []
    return [
        f"{count} of {len(found.status)} frames have a poor channel, so their impairments may not have been found and "
        f"their errors be above those predicted; send each setting's pilots twice, or shorten the frame"
    ]
