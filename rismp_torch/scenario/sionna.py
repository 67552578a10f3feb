"""The optional extra [sionna], imported without its side effects."""

import importlib
import importlib.util
import sys
import threading
from typing import Any

import torch

from rismp_torch.errors import InputError

SIONNA_LOCK = threading.Lock()
"""Sionna has one generator for the process, which batches on other threads and the caller use too."""


def require_sionna(setting: str) -> None:
    """Refuse ``setting`` if Sionna is not installed."""
    if importlib.util.find_spec("sionna") is None:
        raise InputError(f"{setting} needs the optional extra [sionna]: pip install sionna-no-rt")


def import_sionna(module: str) -> Any:
    """Return ``sionna.phy.module``. The first import would seed all of torch's generators at random."""
    # Reading a GPU's generator would start CUDA, also where torch counts one that it cannot use.
    gpus = range(torch.cuda.device_count() if torch.cuda.is_initialized() and "sionna.phy" not in sys.modules else 0)
    with SIONNA_LOCK, torch.random.fork_rng(gpus):
        return importlib.import_module(f"sionna.phy.{module}")
