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
        x, message: the posterior and the likelihood in all slots, (B, ..., M, T).
        gram: E[X_p X_pᴴ], the pilots included, (B, ..., P, M, M).
        freedom: the degrees of freedom that the symbols use, (B, 1, 1).
        prior: of the data, as learned so far.
        hidden: what lost samples add to E[Y_p X_pᴴ] beyond their filled values, since they share the symbols' errors;
            (B, ..., P, K or 1, M).
    """

    x: Belief
    message: Message
    gram: Tensor
    freedom: Tensor
    prior: Prior
    hidden: Tensor

    @classmethod
    def of_pilots(cls, prior: Prior, pilots: Tensor, is_data: Tensor, blocks: int) -> "Symbols":
        """Return what is known before any detection. The tensors are as for `detect_blocks`."""
        known = split_blocks(pilots, blocks)
        nothing = Message(torch.zeros_like(pilots.real), torch.zeros_like(pilots))
        no_freedom = is_data.new_zeros(len(pilots), 1, 1)
        gram = known @ known.mH
        return cls(Belief(pilots, is_data.expand_as(pilots)), nothing, gram, no_freedom, prior, 0 * gram[..., :1, :])

    def reobserved(self, problem: Problem, pilots: Tensor, is_data: Tensor) -> "Symbols":
        """Return the symbols with corrected ``pilots`` and prior. The data stay until they are detected again."""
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


def detect_blocks(
    detector: Detector, problem: Problem, prior: Prior, gram: Tensor, matched: Tensor, pilots: Tensor, is_data: Tensor
) -> Symbols:
    """Detect with ``gram`` (B, ..., P, M, M) and ``matched`` (B, ..., P, M, T / P), both over the noise.

    ``pilots`` (B, ..., M, T) is zero where the mask ``is_data`` (..., 1, T) is 1. The ``prior`` learns from the result.
    """
    batch, blocks = gram.shape[:-2], gram.shape[-3]
    if isinstance(prior, InformedBits) and is_enumerable(prior.constellation, gram.shape[-1]):
        # A bit's prior is then just one more observation of its symbol, which the exact detector can take.
        known = problem.spread_pilots()[0]
        index = to_device(problem.data_slots, gram.device)
        said = prior.as_observation(gram.is_complex())
        said = torch.zeros_like(known).index_copy_(-1, index, said.to(known.dtype))
        shift = split_blocks(said, batch[1:].numel()).unflatten(1, batch[1:])
        both = detect_blocks(detector, problem, prior.constellation, gram, matched + shift, pilots, is_data)
        own = Message(both.message.precision, both.message.weighted_mean - join_blocks(shift))
        return replace(both, message=own, prior=prior)
    counted = split_blocks(is_data, blocks).expand(*batch, 1, -1).flatten(0, -3)
    in_blocks = _InBlocks(prior, problem, batch[1:].numel())
    # The detector has exact forms for Gaussian and constellation priors, which are the same in every slot.
    alike = prior.is_gaussian or isinstance(prior, Constellation)
    each_block = map_frames(lambda value: value.repeat_interleave(batch[1:].numel(), 0), prior) if alike else in_blocks
    found = detector(gram.flatten(0, -3), matched.flatten(0, -3), each_block, counted)

    def whole(values: Tensor) -> Tensor:
        return join_blocks(values.expand_as(found.belief.mean).unflatten(0, batch))

    known = split_blocks(pilots, blocks)
    fitted = found.freedom * counted.sum(-1, keepdim=True)
    return Symbols(
        Belief(pilots + is_data * whole(found.belief.mean), is_data * whole(found.belief.var)),
        Message(whole(found.message.precision), whole(found.message.weighted_mean)),
        known @ known.mH + found.gram.unflatten(0, batch),
        frame_sum(fitted.view(batch[0], -1)) * pilots.shape[-2],
        prior.learn(in_blocks.on_data(found.message)),
        torch.zeros_like(gram[..., :1, :]),
    )


def detect_through(
    detector: Detector, problem: Problem, prior: Prior, y: Tensor, channel: Tensor, noise_var: Tensor
) -> Symbols:
    """Detect in ``y`` (B, K, T) through each block's ``channel`` (B, P, K, M); or with an axis F after B in both."""
    _, pilots, is_data = slots_of(problem, y.ndim > 3)
    channel = channel.to(y.dtype)
    blocks = channel.shape[-3]
    heard = channel
    gain = torch.ones_like(problem.spread_pilots()[0])
    if isinstance(prior, ScaledSymbols):
        gain = gain.index_copy(-1, to_device(problem.data_slots, y.device), prior.gain.to(gain))
    if isinstance(prior, ScaledSymbols) or problem.valid is not None:
        # Each slot gets a channel of its own. A sample that was filled in from a wrong symbol would confirm it.
        valid = torch.ones_like(problem.y.real) if problem.valid is None else problem.valid.to(problem.y.real)
        if y.ndim > 3:
            valid, gain = split_blocks(valid, y.shape[1]), split_blocks(gain, y.shape[1])
        channel = channel.repeat_interleave(y.shape[-1] // blocks, -3)
        heard = channel * (valid.mT[..., None] * gain.mT[..., None, :])
    precision = noise_var.reciprocal().view(-1, *[1] * (heard.ndim - 1))
    gram = heard.mH @ heard * precision
    matched = heard.mH @ split_blocks(y, heard.shape[-3]) * precision
    if not isinstance(prior, ScaledSymbols):
        found = detect_blocks(detector, problem, prior, gram, matched, pilots, is_data)
    else:
        found = detect_blocks(detector, problem, prior.prior, gram, matched, pilots, is_data)
        power = positive(abs2(gain))
        found = replace(
            found,
            x=Belief(found.x.mean * gain, found.x.var * power),
            message=Message(found.message.precision * (gain != 0) / power, found.message.weighted_mean * gain / power),
            gram=found.gram * (gain.mT[..., None] * gain.mH[..., None, :]),
            prior=prior,
        )
    if problem.valid is not None:
        x = split_blocks(found.x.mean, y.shape[-1])
        found = replace(found, hidden=(channel * (1 - valid.mT[..., None])) @ (found.gram - x @ x.mH))
    gram, hidden = (values.unflatten(-3, (blocks, -1)).sum(-3) for values in (found.gram, found.hidden))
    return replace(found, gram=gram, hidden=hidden)


def slots_of(problem: Problem, by_subcarrier: bool) -> tuple[Tensor, Tensor, Tensor]:
    """Return y (B, F, K, T), X with zeros for the data (B, F, M, T) and the data's mask (F, 1, T); or all without F."""
    pilots, is_data = problem.spread_pilots()
    count = problem.subcarrier_count
    if not by_subcarrier:
        return problem.y, pilots, is_data[None]
    return split_blocks(problem.y, count), split_blocks(pilots, count), is_data.view(count, 1, -1)
