"""Soft symbols for a frame whose channel changes from block to block."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from rismp_torch.layers.schedule.detection import Detector, is_enumerable
from rismp_torch.numerics.batches import map_frames
from rismp_torch.numerics.tensors import abs2, frame_sum, join_blocks, positive, split_blocks, to_device
from rismp_torch.priors import Belief, Constellation, Message, Prior
from rismp_torch.priors.bits import InformedBits
from rismp_torch.priors.scaled import ScaledSymbols
from rismp_torch.problem.problem import Problem


@dataclass(frozen=True)
class Symbols:
    """What is known of X.

    Attributes:
        x, message: the posterior and the likelihood in all slots, (B, M, T).
        gram: E[X_p X_pᴴ], the pilots included, (B, P, M, M).
        freedom: the degrees of freedom that the symbols use, (B, 1, 1).
        prior: of the data, as learned so far.
        hidden: what lost samples add to E[Y_p X_pᴴ] beyond their filled values, since they share the symbols' errors;
            (B, P, K or 1, M).
    """

    x: Belief
    message: Message
    gram: Tensor
    freedom: Tensor
    prior: Prior
    hidden: Tensor

    @classmethod
    def of_pilots(cls, problem: Problem) -> "Symbols":
        """Return what is known before any detection."""
        pilots, is_data = problem.spread_pilots()
        known = split_blocks(pilots, problem.sizes.phase_blocks)
        x = Belief(pilots, is_data.expand_as(pilots))
        nothing = Message(torch.zeros_like(pilots.real), torch.zeros_like(pilots))
        gram = known @ known.mH
        return cls(x, nothing, gram, is_data.new_zeros(len(pilots), 1, 1), problem.x_prior, 0 * gram[:, :, :1])

    def reobserved(self, problem: Problem) -> "Symbols":
        """Return the symbols with the corrected pilots and prior. The data stay until they are detected again."""
        pilots, is_data = problem.spread_pilots()
        old, new = (split_blocks(symbols, self.gram.shape[-3]) for symbols in (self.x.mean * (1 - is_data), pilots))
        x = Belief(pilots + is_data * self.x.mean, self.x.var)
        return replace(
            self, x=x, gram=(self.gram - old @ old.mH) + new @ new.mH, prior=prior_after_correction(problem, self.prior)
        )


def prior_after_correction(problem: Problem, learned: Prior) -> Prior:
    """Return the symbols' prior for a corrected ``problem``: its own if that holds gains, or else as ``learned``."""
    return problem.x_prior if isinstance(problem.x_prior, ScaledSymbols) else learned


class _InBlocks(Prior):
    """Adapts ``prior``, which takes each frame's data (B, M, T − Tp), to a detector that works on blocks."""

    def __init__(self, prior: Prior, problem: Problem, blocks: int) -> None:
        super().__init__()
        self.prior = prior
        self.problem = problem
        self.blocks = blocks

    def on_data(self, message: Message) -> Message:
        """Return the data's part of a message (B P, M, T / P) about all blocks."""
        parts = message.precision.expand_as(message.weighted_mean), message.weighted_mean
        frames = len(self.problem.y)
        return self.problem.data_message(Message(*(join_blocks(part.unflatten(0, (frames, -1))) for part in parts)))

    def forward(self, message: Message) -> Belief:
        found = self.prior(self.on_data(message))
        pilots, _ = self.problem.spread_pilots()
        index = to_device(self.problem.data_slots, pilots.device)
        mean = pilots.index_copy(-1, index, found.mean)
        var = torch.ones_like(pilots.real).index_copy(-1, index, found.var)
        return Belief(split_blocks(mean, self.blocks).flatten(0, 1), split_blocks(var, self.blocks).flatten(0, 1))


def _detect_blocks(detector: Detector, problem: Problem, prior: Prior, gram: Tensor, matched: Tensor) -> Symbols:
    """Detect with ``gram`` (B, P, M, M) and ``matched`` (B, P, M, T / P), both over the noise. The ``prior`` learns."""
    frames, blocks = gram.shape[:2]
    pilots, is_data = problem.spread_pilots()
    if isinstance(prior, InformedBits) and is_enumerable(prior.constellation, gram.shape[-1]):
        # A bit's prior is then just one more observation of its symbol, which the exact detector can take.
        said = prior.as_observation(gram.is_complex()).to(pilots.dtype)
        said = torch.zeros_like(pilots).index_copy_(-1, to_device(problem.data_slots, gram.device), said)
        both = _detect_blocks(detector, problem, prior.constellation, gram, matched + split_blocks(said, blocks))
        return replace(both, message=Message(both.message.precision, both.message.weighted_mean - said), prior=prior)
    counted = is_data.view(blocks, 1, -1).repeat(frames, 1, 1)
    in_blocks = _InBlocks(prior, problem, blocks)
    # The detector has exact forms for Gaussian and constellation priors, which are the same in every slot.
    alike = prior.is_gaussian or isinstance(prior, Constellation)
    each_block = map_frames(lambda value: value.repeat_interleave(blocks, 0), prior) if alike else in_blocks
    found = detector(gram.flatten(0, 1), matched.flatten(0, 1), each_block, counted)

    def whole(values: Tensor) -> Tensor:
        return join_blocks(values.expand_as(found.belief.mean).unflatten(0, (frames, blocks)))

    known = split_blocks(pilots, blocks)
    fitted = found.freedom * counted.sum(-1, keepdim=True)
    return Symbols(
        Belief(pilots + is_data * whole(found.belief.mean), is_data * whole(found.belief.var)),
        Message(whole(found.message.precision), whole(found.message.weighted_mean)),
        known @ known.mH + found.gram.unflatten(0, (frames, blocks)),
        frame_sum(fitted.view(frames, -1)) * pilots.shape[1],
        prior.learn(in_blocks.on_data(found.message)),
        torch.zeros_like(gram[:, :, :1]),
    )


def detect_through(
    detector: Detector, problem: Problem, prior: Prior, y: Tensor, channel: Tensor, noise_var: Tensor
) -> Symbols:
    """Detect in ``y`` (B, K, T) through each block's ``channel`` (B, P, K, M)."""
    channel = channel.to(y.dtype)
    blocks = channel.shape[1]
    heard = channel
    gain = torch.ones_like(problem.spread_pilots()[0])
    if isinstance(prior, ScaledSymbols):
        gain = gain.index_copy(-1, to_device(problem.data_slots, y.device), prior.gain.to(gain))
    if isinstance(prior, ScaledSymbols) or problem.valid is not None:
        # Each slot gets a channel of its own. A sample that was filled in from a wrong symbol would confirm it.
        valid = torch.ones_like(problem.y.real) if problem.valid is None else problem.valid.to(problem.y.real)
        channel = channel.repeat_interleave(y.shape[2] // blocks, 1)
        heard = channel * (valid.mT[..., None] * gain.mT[:, :, None])
    precision = noise_var.reciprocal()[..., None]
    gram = heard.mH @ heard * precision
    matched = heard.mH @ split_blocks(y, heard.shape[1]) * precision
    if not isinstance(prior, ScaledSymbols):
        found = _detect_blocks(detector, problem, prior, gram, matched)
    else:
        found = _detect_blocks(detector, problem, prior.prior, gram, matched)
        power = positive(abs2(gain))
        found = replace(
            found,
            x=Belief(found.x.mean * gain, found.x.var * power),
            message=Message(found.message.precision * (gain != 0) / power, found.message.weighted_mean * gain / power),
            gram=found.gram * (gain.mT[..., None] * gain.mH[:, :, None]),
            prior=prior,
        )
    if problem.valid is not None:
        x = split_blocks(found.x.mean, y.shape[2])
        found = replace(found, hidden=(channel * (1 - valid.mT[..., None])) @ (found.gram - x @ x.mH))
    gram, hidden = (values.unflatten(1, (blocks, -1)).sum(2) for values in (found.gram, found.hidden))
    return replace(found, gram=gram, hidden=hidden)
