"""A decoder in the loop: what it adds to each bit becomes the symbols' prior, so that decoded data serve as pilots."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from rismp_torch.errors import InputError
from rismp_torch.numerics.batches import take_frames
from rismp_torch.problem import Estimate
from rismp_torch.problem.observation import Observation

ROUNDS = 4
_SURE = 15.0  # Decoders saturate near here, and a larger LLR would then seem to have been contradicted.


@dataclass(frozen=True)
class Decoder:
    """``decode`` turns LLRs (B, M, T − Tp, bits) into posterior ones. It is asked up to ``rounds`` times."""

    decode: Callable[[Tensor], Tensor]
    rounds: int = ROUNDS

    def extrinsic(self, llr: Tensor) -> Tensor:
        """Return what the code adds to ``llr``."""
        return self.decode(llr).clamp(-_SURE, _SURE) - llr.clamp(-_SURE, _SURE)


def checked_llr(decoded: Any, given: Tensor) -> Tensor:
    """Return what a user's decoder made of the LLRs ``given``, as a tensor like them."""
    try:
        result = torch.as_tensor(decoded).detach()
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"decoder must return an array of LLRs, not {type(decoded).__name__}") from None
    if result.shape != given.shape or not result.is_floating_point() or result.isnan().any():
        raise InputError(
            f"decoder must return real posterior LLRs of shape {tuple(given.shape)} without NaN, not {result.dtype} "
            f"of shape {tuple(result.shape)}"
        )
    return result.to(given)


def with_decoder(
    run: Callable[[Observation], Estimate], decoder: Decoder, seen: Observation, found: Estimate
) -> Estimate:
    """Return ``found`` after the rounds. A frame leaves them once the decoder's decisions stay as they were."""
    decided = None
    for _ in range(decoder.rounds if found.llr is not None and found.llr.numel() else 0):
        assert found.llr is not None
        extrinsic = decoder.extrinsic(found.llr.detach())
        before, decided = decided, extrinsic + found.llr.clamp(-_SURE, _SURE) < 0
        changed = torch.ones_like(decided) if before is None else decided != before
        if not len(frames := changed.flatten(1).any(1).nonzero()[:, 0]):
            break
        again = run(take_frames(replace(seen, bit_llr=extrinsic), frames.tolist()))
        found = found.with_frames(frames, replace(again, iterations=again.iterations + found.iterations[frames]))
    return found
