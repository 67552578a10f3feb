"""Samples that a capture has plainly lost: exact zeros, streams that hold one value, and clipped samples."""

from dataclasses import replace

import torch
from torch import Tensor

from rismp_torch.numerics.tensors import frame_sum, join_blocks, split_blocks
from rismp_torch.problem.inputs import Frames

_FEWEST_SLOTS = 8  # An antenna that holds one value for at least this many slots is taken to be stuck.
_FEWEST_CLIPPED = 3  # It takes this many samples at the same full scale to count as clipping.
_MOST_CLIPPED = 0.3  # If a larger share stands at full scale, y is coarsely quantised and not clipped.


def lost_samples(frames: Frames) -> Tensor:
    """Return a mask (B, K, T) of the samples that cannot have come through a channel with noise."""
    y = frames.y
    is_zero = y == 0
    lost = is_zero.all(1, keepdim=True).expand_as(y)
    if y.is_complex() and is_zero.any():
        # On a converter's coarse levels a sample can be 0 by chance, but then I alone or Q alone is 0 more often.
        is_fine = frame_sum((y.real == 0) != (y.imag == 0)) < frame_sum(is_zero)
        lost = lost | (is_zero & is_fine & ~is_zero.all(2, keepdim=True))
    streams = split_blocks(y, frames.subcarrier_count)
    if frames.phases.shape[1] > 1 and streams.shape[3] >= _FEWEST_SLOTS:
        lost = lost | join_blocks((streams == streams[..., :1]).all(3, keepdim=True).expand_as(streams))
    return lost


def clipped_samples(y: Tensor) -> Tensor:
    """Return a mask (B, K, T) of the samples whose I or Q stands at a full scale that several share."""
    larger = y.real.abs().maximum(y.imag.abs()) if y.is_complex() else y.abs()
    at_top = larger == larger.amax((1, 2), keepdim=True)
    return at_top & (frame_sum(at_top) >= _FEWEST_CLIPPED)


def without_losses(frames: Frames) -> tuple[Frames, Tensor, Tensor]:
    """Return the frames with such samples left out of ``valid``, and which frames (B,) have lost or clipped ones."""
    valid = torch.ones_like(frames.y, dtype=torch.bool) if frames.valid is None else frames.valid
    lost = lost_samples(frames) & valid
    clipped = clipped_samples(frames.y * ~lost) & valid & (frames.cells is None)
    if not (lost | clipped).any():
        none = valid.new_zeros(len(valid))
        return frames, none, none
    clipped = clipped & (frame_sum(clipped) < _MOST_CLIPPED * clipped[0].numel())
    kept = valid & ~lost & ~clipped
    # Without noise, zeros and ties are natural. And something must be left to estimate from.
    is_noisy = True if frames.noise_var is None else frames.noise_var > 0
    applies = (frame_sum(kept[..., list(frames.pilot_slots)]) > 0) & is_noisy
    has_lost, has_clipped = ((frame_sum(mask) > 0) & applies for mask in (lost, clipped))
    if (has_lost | has_clipped).any():
        valid = kept.where(applies, valid)
        frames = replace(frames, y=frames.y * valid, valid=valid)
    return frames, has_lost.flatten(), has_clipped.flatten()
