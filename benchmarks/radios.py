"""The error under each impairment: ``python -m benchmarks.radios [WORD ...]`` runs the cases that hold any WORD."""

import argparse
import time
import warnings
from pathlib import Path
from typing import Any

import torch

import rismp_torch
from benchmarks.accuracy import factory_channel

TWICE, BAND = {"block_pilots": 8}, {"subcarriers": 16, "subcarrier_spacing": 7.68e6, "phase_blocks": 16}
CASES: dict[str, tuple[dict[str, Any], Any, dict[str, Any]]] = {
    "clean": ({}, "auto", {}),
    "clean, pilots twice": ({}, "auto", TWICE),
    "phase walk of 5 degrees": ({"phase_noise_deg": 5}, ["phase_noise"], {}),
    "phase walk of 20 degrees": ({"phase_noise_deg": 20}, ["phase_noise"], {}),
    "gain steps of 1 dB": ({"gain_db": 1}, ["gain"], {}),
    "offsets of 0.3 turns": ({"carrier_offset": 0.3}, ["carrier_offset"], {}),
    "offsets of 2 turns, pilots twice": ({"carrier_offset": 2}, ["carrier_offset"], TWICE),
    "offsets of 2 turns, no spare pilots": ({"carrier_offset": 2}, ["carrier_offset"], {}),
    "interferer at 10 dB, pilots twice": ({"interference_db": 10}, ["interference"], TWICE),
    "interferer at 0 dB, no spare pilots": ({"interference_db": 0}, ["interference"], {}),
    "DC at -10 dB": ({"dc_offset_db": -10}, ["dc_offset"], {}),
    "bursts in 3%": ({"bursts": 0.03}, ["bursts"], {}),
    "states 1 and 0.7 at 150 degrees": ({"states": [[1, 0], [0.7, 150]]}, ["states"], {}),
    "a phase on each antenna": ({"chains_deg": 180}, ["chains"], {}),
    "walk, offsets and DC, pilots twice": (
        {"phase_noise_deg": 5, "carrier_offset": 2, "dc_offset_db": -10},
        "auto",
        TWICE,
    ),
    "band, no jitter": ({}, "auto", BAND),
    "band, jitter of 2%": ({"timing": 0.02}, ["timing"], BAND),
}


def error_db(frames: rismp_torch.Simulation, found: rismp_torch.Estimate) -> float:
    """Return the cascade's mean NMSE after the best scale for each user."""
    true, ours = (
        each.flatten(1, -2) for each in (frames.h_r[..., None] * frames.h_b[..., None, :, :], found.cascade.cdouble())
    )
    energy = true.abs().square().sum(1)
    explained = torch.linalg.vecdot(ours, true, dim=1).abs().square() / ours.abs().square().sum(1)
    return 10 * (1 - explained.sum(1) / energy.sum(1)).mean().log10().item()


def describe(frames: rismp_torch.Simulation, impairments: Any) -> str:
    """Return the error, its prediction, the time, and what is warned of."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        start = time.process_time()
        found = rismp_torch.estimate(**frames.observed, impairments=impairments)
    predicted = 10 * found.predicted_nmse("cascade").mean().log10()
    said = "; ".join(str(each.message).partition(", so")[0][:70] for each in caught)
    return f"{error_db(frames, found):.1f} ({predicted:.1f}), {time.process_time() - start:.0f} s {said}"


def main() -> None:
    """Print each case with its impairments named, and not named."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--trials", type=int, default=16)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--scheduled", action="store_true", help="scheduled_em: 16 antennas, 32 elements, 64 settings")
    parser.add_argument("--named", action="store_true", help="leave out the runs without impairments")
    parser.add_argument("--data", type=Path, help="use the ray-traced factory in this folder")
    given = parser.parse_args()
    system: dict[str, Any] = {"users": 4, "phase_bits": 1, "pilot_kind": "orthogonal", "block_pilots": 4}
    system |= (
        {"antennas": 16, "elements": 32, "phase_blocks": 64}
        if given.scheduled
        else {"ris_shape": (16, 16), "bs_shape": (8, 8), "phase_blocks": 48}
    )
    keys = {"channel": "multipath" if given.data is None else factory_channel(given.data), "snr_db": 10, "learn": True}
    for name, (radio, impairments, more) in CASES.items():
        if (given.words and not any(word in name for word in given.words)) or (given.scheduled and more is BAND):
            continue
        frames = rismp_torch.simulate(system=system | more, radio=radio, trials=given.trials, seed=given.seed, **keys)
        unnamed = "" if given.named and radio else f" | not named {describe(frames, None)}"
        print(f"{name}: {describe(frames, impairments)}{unnamed}", flush=True)


if __name__ == "__main__":
    main()
