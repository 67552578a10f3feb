"""What the simulated radio adds to a frame."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from rismp_torch.impairments import Air, Bursts, Chains, Effect, Impairment
from rismp_torch.impairments.registry import IMPAIRMENTS
from rismp_torch.numerics.batches import take_frames
from rismp_torch.numerics.devices import on_host
from rismp_torch.numerics.reflection import effective_channel
from rismp_torch.numerics.tensors import power, split_blocks, transmit
from rismp_torch.problem.quantiser import best_step, quantise
from rismp_torch.scenario.system import Radio
from rismp_torch.scenario.truth import Truth

Streams = Callable[[int, int], np.random.Generator]
"""Gives the generator of a trial and of an impairment's number."""


def _effects(truth: Truth, air: Air, radio: Radio, streams: Streams) -> Iterator[tuple[Impairment, Effect]]:
    for number, kind in enumerate(IMPAIRMENTS.values()):
        if (size := getattr(radio, kind.key)) is not None:
            impairment = kind()
            sizes = [size] * len(truth.trials)
            if kind is Bursts:
                sizes = [
                    (size, snr_db) for snr_db in (10 * (power(air.y) / truth.noise_var).log10()).flatten().tolist()
                ]
            values = [
                impairment.draw(sizes[frame], take_frames(air, [frame]), streams(trial, number))
                for frame, trial in enumerate(truth.trials)
            ]
            yield impairment, impairment.effect(torch.cat(values).to(air.y.device), air)


def _with_states(truth: Truth, phases: Tensor) -> Truth:
    count = len(truth.band or [0])
    change = (phases - truth.phases)[:, None]
    h_b = truth.h_b.unflatten(1, (count, -1))
    return replace(
        truth, h_eff=truth.h_eff + effective_channel(split_blocks(truth.h_r, count), change, h_b).flatten(1, 2)
    )


@on_host()
def through_radio(truth: Truth, signal: Tensor, radio: Radio, streams: Streams) -> Truth:
    """Return ``truth`` with the radio's y, for the clean ``signal``. Its channels take the chains and the states."""
    air = Air(signal, truth.phases, truth.x.shape[1], truth.band)
    effects = []
    for impairment, effect in _effects(truth, air, radio, streams):
        if effect.phases is not None:
            truth = _with_states(truth, effect.phases)
        elif isinstance(impairment, Chains) and (gains := effect.gain) is not None:
            h_d = None if truth.h_d is None else truth.h_d * gains
            truth = replace(truth, h_r=truth.h_r * gains, h_d=h_d, h_eff=truth.h_eff * gains[:, None])
        else:
            effects.append(effect)
    effect = Effect.of_all(effects)
    y = transmit(truth.h_eff, truth.x if effect.symbol_gain is None else truth.x * effect.symbol_gain)
    y = (y if effect.gain is None else y * effect.gain) + (0 if effect.added is None else effect.added)
    y = y + (truth.noise if effect.weights is None else truth.noise / effect.weights)
    if radio.adc_bits is None:
        return replace(truth, y=y)
    step = best_step(radio.adc_bits) * (power(y) / (1 + y.is_complex())).sqrt()
    return replace(truth, y=quantise(y, radio.adc_bits, step), adc_step=step)
