"""The figures of docs/accuracy.md, and more: ``python -m benchmarks.accuracy [--data FOLDER] [WORD ...]``.

It runs the cases whose names hold any WORD. Those on other authors' channels need a FOLDER with their files.
"""

import argparse
import time
import warnings
from pathlib import Path
from typing import Any

import rismp_torch

_SHOWN = ("nmse_x_db", "nmse_hb_db", "nmse_hr_db", "nmse_cascade_db", "predicted_cascade_db", "ber", "iterations")
_FAILURES = ("diverged", "poor_fit", "out_of_iterations")


def _one_setting() -> dict[str, dict[str, Any]]:
    real = {"system": {"real": True, "phase_bits": 0}, "signal": "bpsk"}
    cases: dict[str, dict[str, Any]] = {name: {"algorithm": name} for name in ("bvamp", "butamp", "bamp", "bigamp_ls")}
    cases |= {f"{snr} dB": {"snr_db": snr} for snr in (45, 60)} | {"learning": {"learn": True}}
    cases |= {f"real {snr} dB": real | {"snr_db": snr} for snr in (26, 36)}
    cases |= {f"rows by {source}": {"rows": {"source": source}} for source in ("parafac", "bigamp")}
    cases["tight"] = {"algorithm": {"name": "bvamp", "tolerance": 0.0085}}
    for name in ("bvamp", "butamp"):
        for where, on_grid in (("on", True), ("off", False)):
            channel = {"name": "geometric", "on_grid": on_grid}
            cases[f"{name} {where} the grid"] = {"channel": channel, "algorithm": name, "trials": 8}
    for rows in (80, 70, 60):
        for signal in ("gaussian", "qpsk"):
            cases[f"{rows} rows {signal}"] = {"system": {"known_rows": rows}, "signal": signal, "trials": 8}
    return {f"one setting, {name}": keys for name, keys in cases.items()}


def _schedules(data: Path | None) -> dict[str, dict[str, Any]]:
    system = {"users": 4, "slots": 1024, "pilots": 128, "phase_blocks": 64, "known_rows": 0}
    links: dict[str, dict[str, Any]] = {
        "canyon": {"channel": {"name": "street_canyon", "equal_power": False}, "system": system},
        "rank one": {
            "channel": {"name": "multipath", "bs_paths": 1, "diffuse_share": 0.01},
            "system": system | {"antennas": 32, "elements": 64},
        },
    }
    if data is not None:
        files = {"h_r": str(data / "H_BI_ALL.mat"), "h_b": str(data / "H_IU_ALL.mat")}
        links["robust design"] = {
            "channel": {"name": "file", "h_r_axes": "nkb", "h_b_axes": "nmb"} | files,
            "system": {"slots": 512, "pilots": 64, "phase_blocks": 32, "known_rows": 0},
            "snr_db": 20,
            "trials": 200,
        }
    return {
        f"schedule, {link}, {name}": {"signal": "qpsk", "snr_db": 15, "algorithm": name} | keys
        for link, keys in links.items()
        for name in ("scheduled_em", "parafac_ls", "known_symbols")
    }


def factory_channel(data: Path) -> dict[str, Any]:
    """Return the keys of the ray-traced factory, whose files are in the folder ``data``."""
    angles = [f"{end}_{angle}_deg" for end in ("arrival", "departure") for angle in ("azimuth", "elevation")]
    factory = {"name": "paths", "format": "table", "equal_power": True, "separator": "<ue>"}
    factory |= {"h_r": str(data / "factory/Info_BR.txt"), "h_r_from": "bs", "ris_axes": ["z", "x"]}
    factory |= {"h_b": str(data / "factory/Info_RM.txt"), "h_b_from": "ris", "bs_axes": ["z", "x"]}
    factory |= {"columns": ["phase_deg", "delay_s", "power_dbm", *angles]}
    return factory


def _surfaces(data: Path | None) -> dict[str, dict[str, Any]]:
    def link(channel: Any, snr_db: int, settings: int, more: dict[str, Any] | None = None, **keys: Any) -> Any:
        system = {"ris_shape": [16, 16], "bs_shape": [8, 8], "users": 4, "phase_bits": 1, "phase_blocks": settings}
        system |= {"pilot_kind": "orthogonal", "block_pilots": 4, "known_rows": 0} | (more or {})
        return {"channel": channel, "snr_db": snr_db, "system": system} | keys

    small, band = (
        {"ris_shape": [8, 8], "bs_shape": [4, 4], "antennas": 16, "elements": 64},
        {"subcarriers": 16, "subcarrier_spacing": 7.68e6},
    )
    cases = {
        "large, multipath": link("multipath", 0, 32),
        "large, multipath, learning": link("multipath", 0, 32, learn=True),
        "large, 32 x 32": link("multipath", 0, 48, {"ris_shape": [32, 32]}),
        "band, multipath": link("multipath", 0, 8, band),
        "band, comb": link("multipath", 0, 8, {"subcarriers": 64, "subcarrier_spacing": 480e3, "pilot_comb": 4}),
    }
    for name in ("auto", "scheduled_em"):
        for kind, channel, snr_db, settings in (
            ("rayleigh", "rayleigh", 0, 128),
            ("a diffuse tenth", {"name": "multipath", "diffuse_share": 0.1}, 10, 32),
        ):
            cases[f"large, {kind}, {name}"] = link(channel, snr_db, settings, small, algorithm=name)
    for nearest, ratio, side, settings in ((20, 5, 16, 48), (10, 4, 16, 48), (100, 5, 32, 64)):
        near = {"name": "multipath", "max_cosine": 0.65, "distance": nearest, "distance_ratio": ratio}
        cases[f"near, from {nearest} wavelengths"] = link(near, 10, settings, {"ris_shape": [side, side]})
    cases["near, a line of sight"] = link(
        near | {"distance": 15, "distance_ratio": 2, "los_share": 0.8}, 10, 48, trials=4
    )
    cases |= {f"band, CDL-{each}": link({"name": "cdl", "profile": each}, 10, 64, band) for each in "CD"}
    if data is not None:
        factory = factory_channel(data)
        cases |= {f"large, factory {snr} dB {p}": link(factory, snr, p) for snr, p in ((10, 32), (10, 64), (0, 32))}
        cases["large, factory with data"] = link(factory, 0, 64, {"block_slots": 32}, signal="qpsk")
        cases["band, factory"] = link(factory, 0, 16, band)
    return cases


def main() -> None:
    """Print a line for each case."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--data", type=Path)
    given = parser.parse_args()
    warnings.simplefilter("ignore", rismp_torch.SetupWarning)
    for name, keys in (_schedules(given.data) | _surfaces(given.data) | _one_setting()).items():
        if given.words and not any(word in name for word in given.words):
            continue
        start = time.process_time()
        (row,) = rismp_torch.sweep(**{"trials": 16, "log": {"progress": False, "curve_trials": 0}} | keys)
        shown = [f"{key.removesuffix('_db')} {row[key]:.4g}" for key in _SHOWN if row.get(key) is not None]
        shown += [f"{key} {row[key]}" for key in _FAILURES if row.get(key)]
        print(f"{name}: {', '.join(shown)} ({time.process_time() - start:.0f} s)", flush=True)


if __name__ == "__main__":
    main()
