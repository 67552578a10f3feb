"""A score test for users that move, in a frame that was taken as still."""

import torch

from rismp_torch.numerics.scattering import Scattering
from rismp_torch.numerics.tensors import abs2, frame_sum, positive, split_blocks
from rismp_torch.problem import Estimate, Problem, Status

_FEWEST_BLOCKS = 16  # With fewer, no trend stands out from chance.
_CHANCE = 8.0  # Standard deviations.


def signs_of_motion(problem: Problem, found: Estimate) -> list[str]:
    """Return a warning if the residual holds what a steady change of Hb would leave in it."""
    sizes, units = problem.sizes, problem.units
    if found.h_r is None or problem.doppler is not None or problem.band or problem.schedule.shape[1] < _FEWEST_BLOCKS:
        return []
    y, x = (split_blocks(each, sizes.phase_blocks) for each in (problem.y, (found.x / units.x).to(problem.y)))
    left = y - (found.h_eff * (units.x / units.y)[:, None]).to(y) @ x
    time = torch.linspace(-1, 1, sizes.phase_blocks, device=y.device, dtype=y.real.dtype)[:, None, None]
    heard = torch.einsum("bkn,bpkm->bpnm", (found.h_r / units.h_r).to(y).conj(), problem.by_setting(time * left @ x.mH))
    slopes = (problem.surface or Scattering.of_phases(problem.schedule)).arriving(heard)
    # Without motion the settings' slopes are independent, so their sum has the energy of its terms.
    ratio = frame_sum(abs2(slopes.sum(1))) / positive(frame_sum(abs2(slopes)))
    moves = (ratio.flatten() > 1 + _CHANCE / slopes[0, 0].numel() ** 0.5) & (found.status != Status.DIVERGED)
    return [
        f"{count} of {len(moves)} frames show signs of users that move, so their last slots may be far worse than "
        f"predicted; give statistics=Statistics(doppler='auto')"
        for count in [int(moves.sum())]
        if count
    ]
