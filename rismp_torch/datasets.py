"""Simulated frames as a torch `Dataset`, for training a network."""

from functools import cached_property
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from rismp_torch.errors import InputError
from rismp_torch.problem.surface import Surface
from rismp_torch.simulation import as_simulation
from rismp_torch.sweeps.compose import composer
from rismp_torch.sweeps.experiment import Experiment
from rismp_torch.sweeps.settings import Settings

_LENGTH = 100_000
_TRUTH = ("x", "h_r", "h_b", "h_d", "h_eff", "cascade", "noise_var")


class FrameDataset(Dataset[dict[str, Tensor]]):
    """Item i is trial i of ``settings``, at an SNR that is drawn uniformly from ``snr_range`` if that is given."""

    def __init__(self, settings: Settings, snr_range: tuple[float, float] | None) -> None:
        self.settings, self.snr_range = settings, snr_range

    @cached_property
    def _experiment(self) -> Experiment:
        return Experiment(self.settings)

    def __reduce__(self) -> tuple[type, tuple[Settings, tuple[float, float] | None]]:
        return FrameDataset, (self.settings, self.snr_range)  # A loader's worker builds its own experiment.

    def __len__(self) -> int:
        return self.settings.trials

    def __getitem__(self, index: int) -> dict[str, Tensor]:
        trial = range(len(self))[index]
        snr_db = self._experiment.scenario.snr_db
        if self.snr_range is not None:
            snr_db = np.random.default_rng([self.settings.seed, trial]).uniform(*self.snr_range)
        truth = self._experiment.scenario.draw([trial], torch.device("cpu"), snr_db=snr_db)
        frames = as_simulation(self._experiment, truth)
        if snr_db is None:
            snr_db = 10 * np.log10(float(truth.signal_to_noise()))
        arrays = {name: getattr(frames, name) for name in _TRUTH} | frames.observed
        if isinstance(surface := arrays["phases"], Surface):
            arrays |= {"phases": None, "matrices": surface.matrices, "transmitted": surface.transmitted}
        real = self._experiment.dtype
        item = {
            name: values[0].to(real.to_complex() if values.is_complex() else real)
            for name, values in arrays.items()
            if isinstance(values, Tensor)
        }
        return item | {"pilot_slots": torch.tensor(arrays["pilot_slots"]), "snr_db": torch.tensor(snr_db, dtype=real)}


def dataset(*, config_dir: str | Path | None = None, **keys: Any) -> FrameDataset:
    """Return a torch `Dataset` of the frames that `simulate` draws. An item depends only on the seed and its index.

    An item is a dict of tensors on the CPU, in the given ``precision``: the arrays of `Simulation.observed`, the truth
    (x, h_r, h_b, h_eff, any h_d, cascade, noise_var) and snr_db.

    Args:
        keys: as for `simulate`, and so is ``config_dir``. ``trials`` is the length, by default 100,000. ``snr_db`` may
            be a range (low, high), from which each item draws its own.

    Raises:
        InputError: for a setting that cannot be used.
    """
    snr_range = keys.get("snr_db")
    if snr_range is None or np.ndim(snr_range) == 0:
        snr_range = None
    elif len(snr_range) == 2 and all(isinstance(end, Real) for end in snr_range) and snr_range[0] <= snr_range[1]:
        snr_range = float(snr_range[0]), float(snr_range[1])
    else:
        raise InputError(f"snr_db must be a number or a range (low, high), not {snr_range!r}")
    with composer(config_dir) as compose:
        for level in [{}] if snr_range is None else [{"snr_db": end} for end in (*snr_range, sum(snr_range) / 2)]:
            settings = Settings.checked(compose.keyword_point({"trials": _LENGTH} | keys | level).asked())
    frames = FrameDataset(settings, snr_range)
    frames[0]  # Draw one item, so that a bad setting fails here and not in a loader's worker.
    return frames
