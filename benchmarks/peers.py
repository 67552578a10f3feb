"""A 500-trial point beside what a researcher would otherwise write: TensorLy's PARAFAC in a loop."""

import time
from typing import Any

import numpy as np
import torch
from tensorly.cp_tensor import CPTensor
from tensorly.decomposition import parafac

import rismp_torch

_SYSTEM = {
    "antennas": 16,
    "elements": 64,
    "users": 4,
    "phase_blocks": 64,
    "block_pilots": 4,
    "pilot_kind": "orthogonal",
}
_BATCH = 50


def _by_parafac(y: np.ndarray, pilots: np.ndarray, phases: np.ndarray) -> np.ndarray:
    """Return one frame's cascade (K, N, M). It starts from the factorised ridge estimate, which is its best start."""
    y, pilots = (each.reshape(len(each), len(phases), -1) for each in (y, pilots))
    channels = np.einsum("kpt,mpt->kpm", y, pilots.conj()) / pilots.shape[2]
    ridge = np.linalg.solve(phases.conj().T @ phases + np.eye(phases.shape[1]), phases.conj().T)
    left, strengths, right = np.linalg.svd(np.einsum("np,kpm->nkm", ridge, channels), full_matrices=False)
    start = CPTensor((None, [left[..., 0].T * strengths[:, 0], phases, right[:, 0].T]))
    weights, (h_r, _, h_b) = parafac(channels, phases.shape[1], n_iter_max=100, init=start, fixed_modes=[1], tol=1e-5)
    return (h_r * weights)[..., None] * h_b.T


def against_tensorly(trials: int = 500) -> dict[str, Any]:
    """Return the seconds and the cascade's NMSE of each, on one thread."""
    torch.set_num_threads(1)
    frames = rismp_torch.simulate(channel="rayleigh", system=_SYSTEM, trials=trials, device="cpu")
    truth, row = (frames.h_r[..., None] * frames.h_b[:, None]).numpy(), {}
    arrays = [frames.observed[name].numpy().astype(complex) for name in ("y", "pilots", "phases")]
    methods = {
        "ours": lambda: np.concatenate(
            [rismp_torch.estimate(**frames[at : at + _BATCH].observed).cascade for at in range(0, trials, _BATCH)]
        ),
        "TensorLy": lambda: np.stack([_by_parafac(*frame) for frame in zip(*arrays, strict=True)]),
    }
    for name, method in methods.items():
        start = time.process_time()
        errors = np.sum(abs(method() - truth) ** 2, (1, 2, 3)) / np.sum(abs(truth) ** 2, (1, 2, 3))
        row |= {
            f"{name}, s": round(time.process_time() - start, 1),
            f"{name}, dB": f"{10 * np.log10(errors.mean()):.1f}",
        }
    return row
