"""A decoder in the loop: what it adds to each bit becomes the symbols' prior, so that decoded data serve as pilots."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from rismp_torch.errors import InputError
from rismp_torch.priors.constellation import Constellation
from rismp_torch.problem.checks import check_count
from rismp_torch.problem.estimate import Estimate
from rismp_torch.problem.observation import Observation
from rismp_torch.receivers.rerun import again

ROUNDS = 4
_SURE = 15.0  # LLRs are clipped here. Decoders saturate near it, so a larger input would seem to be contradicted.


@dataclass(frozen=True)
class Decoder:
    """``decode`` turns LLRs (B, M, T − Tp, bits) into posterior ones. It is asked up to ``rounds`` times."""

    decode: Callable[[Tensor], Tensor]
    rounds: int = ROUNDS

    def extrinsic(self, llr: Tensor) -> Tensor:
        """Return what the code adds to ``llr``."""
        return self.decode(llr).clamp(-_SURE, _SURE) - llr.clamp(-_SURE, _SURE)


def _checked_llr(decoded: Any, given: Tensor) -> Tensor:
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


def as_decoder(decoder: Any, rounds: int, seen: Observation) -> Decoder:
    """Return a user's ``decoder``, which sees LLRs as the caller does, as one of folded frames."""
    if not callable(decoder):
        raise InputError(f"decoder must be a function of the LLRs, not {type(decoder).__name__}")
    if not isinstance(seen.x_prior, Constellation):
        raise InputError("decoder needs a signal that carries bits, such as signal='qpsk'")
    band = seen.frames.band

    def decode(llr: Tensor) -> Tensor:
        unfolded = llr if band is None else band.unfold("llr", llr)
        shown = seen.frames.unflatten(unfolded)
        decoded = _checked_llr(decoder(shown.clone()), shown).reshape(unfolded.shape)
        return decoded if band is None else band.fold("llr", decoded)

    return Decoder(decode, check_count("decoder_rounds", rounds, least=0))


def with_decoder(
    run: Callable[[Observation], Estimate], decoder: Decoder, seen: Observation, found: Estimate
) -> Estimate:
    """Return ``found`` after the rounds. A frame leaves them once the decoder's decisions stay as they were."""

    def once_more(old: Estimate, some: Observation) -> Estimate:
        new = run(some)
        return replace(new, iterations=new.iterations + old.iterations)

    decided = None
    for _ in range(decoder.rounds if found.llr is not None and found.llr.numel() else 0):
        assert found.llr is not None
        extrinsic = decoder.extrinsic(found.llr.detach())
        before = decided
        decided = extrinsic + found.llr.clamp(-_SURE, _SURE) < 0
        has_changed = (torch.ones_like(decided) if before is None else decided != before).flatten(1).any(1)
        if not has_changed.any():
            break
        found = again(found, has_changed, once_more, replace(seen, bit_llr=extrinsic))
    return found
