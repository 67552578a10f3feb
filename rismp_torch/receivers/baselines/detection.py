"""The data by least squares or LMMSE, through a channel that is taken as known."""

from dataclasses import replace

import torch
from torch import Tensor

from rismp_torch.numerics.linalg import diagonal, eigh, invert_on_range
from rismp_torch.numerics.tensors import abs2, frame_sum, join_blocks, positive, split_blocks
from rismp_torch.priors import Belief, Message
from rismp_torch.problem.problem import Problem
from rismp_torch.problem.solution import Solution


def detect_linearly(
    problem: Problem, channel: Tensor, noise_var: Tensor, lmmse: bool, exact_channel: bool = False
) -> tuple[Belief, Message]:
    """Return X (B, M, T) by LS or LMMSE through ``channel`` (B, P, K, M), and the data's likelihood."""
    pilots, is_data = problem.spread_pilots()
    y = problem.y * is_data
    if problem.valid is not None and problem.data_slots:
        # Each slot has its own set of valid antennas.
        channel = channel.repeat_interleave(y.shape[2] // channel.shape[1], 1) * problem.valid.mT[..., None]
        y = y * problem.valid
    _, blocks, antennas, users = channel.shape
    gram = channel.mH @ channel
    y = split_blocks(y, blocks)
    values, vectors = eigh(gram)
    matched = channel.mH @ y
    inverse = invert_on_range(values, vectors)
    x = inverse @ matched
    samples = (antennas - users) * len(problem.data_slots)
    if samples > 0 and not exact_channel:
        # The channel's errors add to N0. They show in the part of the data slots that no symbols can explain.
        noise_var = torch.maximum(noise_var, frame_sum(abs2(y - channel @ x)) / samples)
    noise = noise_var[:, None]
    if lmmse:
        inverse = invert_on_range(values + noise_var, vectors)
        x = inverse @ matched
    # Each estimate is its symbol times ``gain``, plus noise and, if the channel lacks rank, the other users.
    response = inverse @ gram
    gain = diagonal(response)[..., None]
    leak = (diagonal(response @ response.mH)[..., None] - gain.square()).clamp_min(0)
    disturbance = positive(leak + noise * diagonal(response @ inverse)[..., None])

    def whole(values: Tensor) -> Tensor:
        return join_blocks(values.expand_as(x))

    belief = Belief(pilots + is_data * whole(x), is_data * whole(disturbance + (1 - gain).square()))
    return belief, problem.data_message(Message(whole(gain.square() / disturbance), whole(x * (gain / disturbance))))


def with_linear_data(problem: Problem, solution: Solution, lmmse: bool) -> Solution:
    """Return ``solution`` with the data detected through its channel."""
    x, message = detect_linearly(problem, solution.channel, problem.bound_noise(solution.noise_var), lmmse)
    return replace(solution, x=x, data_message=message)
