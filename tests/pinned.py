"""Small frames for each receiver, whose figures a release has pinned: python -m tests.pinned FOLDER"""

import json
import sys
from pathlib import Path

import rismp_torch

ONE_SETTING = {"system": {"antennas": 64, "slots": 48, "elements": 24, "users": 12, "pilots": 20, "known_rows": 28}}
BLOCKS = {"users": 2, "known_rows": 0, "phase_blocks": 24, "block_pilots": 2, "pilot_kind": "orthogonal"}
DENSE = {"channel": "rayleigh", "signal": "qpsk", "system": BLOCKS | {"antennas": 6, "elements": 16, "block_slots": 6}}
PATHS = {"channel": "multipath", "system": BLOCKS | {"ris_shape": (6, 6), "bs_shape": (8,)}}
CASES = {
    **{name: (name, ONE_SETTING) for name in ("bamp", "butamp", "bvamp", "bigamp_ls", "ls")},
    **{f"{name} qpsk": (name, ONE_SETTING | {"signal": "qpsk"}) for name in ("bamp", "butamp", "bvamp")},
    **{
        f"{name} lines": (name, ONE_SETTING | {"channel": {"name": "geometric", "paths": 2, "on_grid": False}})
        for name in ("bamp", "butamp", "bvamp")
    },
    **{f"{name} dense": (name, DENSE) for name in ("scheduled_em", "parafac_ls", "ls")},
    **{f"{name} paths": (name, PATHS) for name in ("path_em", "omp", "ds_omp", "scheduled_em")},
    "scheduled_em one setting": ("scheduled_em", ONE_SETTING),
    "path_em data": ("path_em", PATHS | {"signal": "qpsk", "system": PATHS["system"] | {"block_slots": 6}}),
    "path_em band": ("path_em", PATHS | {"system": PATHS["system"] | {"subcarriers": 4}}),
}


def figures(case):
    """Return the case's true and predicted errors in dB."""
    algorithm, keys = CASES[case]
    frames = rismp_torch.simulate(trials=2, snr_db=20, device="cpu", **keys)
    prior = {"prior": "lines"} if case.endswith("lines") else {}
    found = frames.score(rismp_torch.estimate(**frames.observed | prior, algorithm=algorithm))
    return {name: round(value, 3) for name, value in found.items() if name.endswith("_db") and value is not None}


if __name__ == "__main__":
    with Path(sys.argv[1], "outputs.json").open("x") as file:
        file.write("{\n" + ",\n".join(f' "{case}": {json.dumps(figures(case))}' for case in CASES) + "\n}\n")
