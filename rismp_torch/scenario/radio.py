"""What the simulated radio adds to a frame."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from rismp_torch.impairments import Air, Bursts, Effect, Impairment
from rismp_torch.impairments.registry import IMPAIRMENTS
from rismp_torch.numerics.batches import take_frames
from rismp_torch.scenario.system import Radio


def simulated(radio: Radio, snr_db: float) -> list[tuple[int, Impairment, Any]]:
    """Return each impairment that ``radio`` has a size for: the number of its random stream, it, and that size."""
    sizes = ((number, kind, getattr(radio, kind.key)) for number, kind in enumerate(IMPAIRMENTS.values()))
    return [
        (number, kind(), (size, snr_db) if kind is Bursts else size) for number, kind, size in sizes if size is not None
    ]


def draw_effect(each: Impairment, size: Any, air: Air, rngs: Sequence[np.random.Generator]) -> Effect:
    """Return the effect on the noiseless frames of ``air``, each from its own generator."""
    values = [each.draw(size, take_frames(air, [frame]), rng) for frame, rng in enumerate(rngs)]
    return each.effect(torch.cat(values).to(air.y.device), air)
