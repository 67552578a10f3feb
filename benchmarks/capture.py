"""A capture of the IEEE Signal Processing Cup 2021's size: ``python -m benchmarks.capture SETTINGS [SEED]``."""

import resource
import sys
import time

import rismp_torch


def main(settings: int = 256, seed: int = 0) -> None:
    """Print the cascade's error, the time of the estimate, and the process's peak memory."""
    system = {"antennas": 1, "users": 1, "ris_shape": (64, 64), "subcarriers": 500, "subcarrier_spacing": 20e3}
    system |= {
        "phase_blocks": settings,
        "phase_bits": 1,
        "block_pilots": 1,
        "pilot_kind": "orthogonal",
        "known_rows": 0,
    }
    frames = rismp_torch.simulate(channel="multipath", system=system, snr_db=0, trials=1, seed=seed)
    start = time.process_time()
    figures = rismp_torch.score(frames, rismp_torch.estimate(**frames.observed))
    print(
        f"{figures['nmse_cascade_db']:.1f} dB, predicted {figures['predicted_cascade_db']:.1f}; "
        f"{time.process_time() - start:.0f} s, {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.1f} GB"
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
