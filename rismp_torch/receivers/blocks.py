"""Soft symbols for a frame whose channel changes from block to block."""

from dataclasses import dataclass

from torch import Tensor

from rismp_torch.layers.detection import Detector
from rismp_torch.numerics.batches import map_frames
from rismp_torch.numerics.tensors import frame_sum, join_blocks, split_blocks
from rismp_torch.priors import Belief, Message, Prior


@dataclass(frozen=True)
class Symbols:
    """What is known of X.

    Attributes:
        x, message: the posterior and the likelihood in all slots, (B, ..., M, T).
        gram: E[X_p X_pᴴ], the pilots included, (B, ..., P, M, M).
        freedom: the values that were fitted to the noise, (B, 1, 1).
    """

    x: Belief
    message: Message
    gram: Tensor
    freedom: Tensor


def detect_blocks(
    detector: Detector, gram: Tensor, matched: Tensor, prior: Prior, pilots: Tensor, is_data: Tensor
) -> Symbols:
    """Detect with ``gram`` (B, ..., P, M, M) and ``matched`` (B, ..., P, M, T / P), both over the noise.

    ``pilots`` (B, ..., M, T) is zero where the mask ``is_data`` (..., 1, T) is 1.
    """
    batch, blocks = gram.shape[:-2], gram.shape[-3]
    counted = split_blocks(is_data, blocks).expand(*batch, 1, -1).flatten(0, -3)
    prior = map_frames(lambda value: value.repeat_interleave(batch[1:].numel(), 0), prior)
    found = detector(gram.flatten(0, -3), matched.flatten(0, -3), prior, counted)

    def whole(values: Tensor) -> Tensor:
        return join_blocks(values.expand_as(found.belief.mean).unflatten(0, batch))

    known, fitted = split_blocks(pilots, blocks), found.freedom * counted.sum(-1, keepdim=True)
    return Symbols(
        Belief(pilots + is_data * whole(found.belief.mean), is_data * whole(found.belief.var)),
        Message(whole(found.message.precision), whole(found.message.weighted_mean)),
        known @ known.mH + found.gram.unflatten(0, batch),
        frame_sum(fitted.view(batch[0], -1)) * pilots.shape[-2],
    )
