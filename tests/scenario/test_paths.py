"""Channels that are made of paths."""

import numpy as np
import pytest
import scipy.io

import rismp_torch
from rismp_torch import InputError
from tests.support import LARGE, PUBLIC, ROOT, SURFACE, experiment, figures, needs_public_files, nmse_db

CANYON = np.load(ROOT / "rismp_torch" / "data" / "canyon_paths.npz")
COLUMNS = ["phase_deg", "delay_s", "power_dbm"]
COLUMNS += [f"{end}_{angle}_deg" for end in ("arrival", "departure") for angle in ("azimuth", "elevation")]
ARRAYS = {"ris_axes": ["y", "-z"], "bs_axes": ["y", "-z"], "users": "first"}
SYSTEM = {"ris_shape": (4, 8), "bs_shape": (4, 4), "users": 16}


def assert_sionnas_own(**channel):
    frames = rismp_torch.simulate(channel=ARRAYS | channel, system=SYSTEM, trials=1)
    assert nmse_db(frames.h_r[0], CANYON["h_r"]) < -50
    assert nmse_db(frames.h_b[0], CANYON["h_b"]) < -50


def canyon_fields(prefix):
    """Return phase, delay, power in dBW, and azimuth and zenith of arrival and departure, each (links, paths)."""
    a, tau, *angles = (
        CANYON[prefix + name].reshape(-1, 25) for name in ("a", "tau", "phi_r", "theta_r", "phi_t", "theta_t")
    )
    gains = np.where(
        CANYON[prefix + "valid"][0], a * np.exp(-2j * np.pi * CANYON["frequency"] * tau.astype(float)), np.nan
    )
    return [np.angle(gains, deg=True), tau, 20 * np.log10(abs(gains)), *np.degrees(angles)]


def test_sionnas_paths_give_its_own_responses():
    assert_sionnas_own(name="canyon_paths")


def test_deepmimos_files_give_the_same_also_traced_the_other_way(tmp_path):
    for tag, prefix, ends in (("r000", "ris_bs_", ("aoa", "aod")), ("r001", "users_ris_", ("aod", "aoa"))):
        names = ["phase", "delay", "power", *(f"{end}_{angle}" for end in ends for angle in ("az", "el"))]
        for name, values in zip(names, canyon_fields(prefix), strict=True):
            scipy.io.savemat(tmp_path / f"{name}_t000_tx000_{tag}.mat", {name: values})
    files = {hop: tmp_path / f"power_t000_tx000_{tag}.mat" for hop, tag in (("h_r", "r000"), ("h_b", "r001"))}
    assert_sionnas_own(name="paths", format="deepmimo", h_r_from="ris", h_b_from="ris", has_carrier_phase=True, **files)


@pytest.mark.parametrize(
    ("between", "encoding", "header"),
    [(" ", "utf-8", ""), (",", "utf-16", "Paths\r\na,b\r\n"), ("; ", "utf-8-sig", "# x\n")],
)
def test_a_table_gives_the_same_however_it_is_saved(tmp_path, between, encoding, header):
    for hop, prefix in (("h_r", "ris_bs_"), ("h_b", "users_ris_")):
        table = np.stack(canyon_fields(prefix), -1).astype(float) * [1, 1, 1, 1, -1, 1, -1] + [0, 0, 30, 0, 90, 0, 90]
        links = (
            "".join(between.join(map(str, row)) + "\r\n" for row in link if np.isfinite(row).all()) for link in table
        )
        (tmp_path / hop).write_bytes((header + "<ue>\r\n".join(links) + "\n").encode(encoding))
    keys = {"name": "paths", "format": "table", "h_r_from": "ris", "h_b_from": "users", "columns": COLUMNS}
    keys |= {hop: tmp_path / hop for hop in ("h_r", "h_b")}
    assert_sionnas_own(**keys, separator="<ue>")
    for change, message in (
        ({}, "'<ue>'; .* channel.separator"),
        ({"columns": COLUMNS[1:]}, "has 7 cells for 6 columns"),
        ({"columns": ["power", *COLUMNS[1:]]}, "'power', which is not one of"),
        ({"h_r_from": None}, "needs channel.h_r_from"),
        ({"separator": "<ue>", "ris_axes": ["y", "-y"]}, "channel.ris_axes"),
    ):
        with pytest.raises(InputError, match=message):
            assert_sionnas_own(**keys | change)


def test_multipath_has_its_ranks_and_shares():
    channel = {"name": "multipath", "bs_paths": 3, "los_share": 0.6, "power_spread_db": 10}
    frames = rismp_torch.simulate(channel=channel, system=SURFACE, trials=2)
    assert np.linalg.matrix_rank(frames.h_r.numpy(), 1e-8).tolist() == [3, 3]
    assert frames.paths.h_r_gains[:, 0, 0].abs().square().tolist() == pytest.approx([0.6, 0.6])
    assert frames.paths.h_b_gains[0].abs().square().sum(-1).tolist() == pytest.approx([1, 0.1])
    mixed = rismp_torch.simulate(channel=channel | {"diffuse_share": 0.3}, system=SURFACE, trials=8)
    assert mixed.h_r.abs().square().mean().item() == pytest.approx(1, abs=0.1)
    assert np.linalg.matrix_rank(mixed.h_r[0].numpy()) == 16


def test_counts_per_block_do_not_contradict_the_frames():
    assert experiment(system=SURFACE | {"block_slots": 5}, channel={"name": "multipath"}).sizes.slots == 160
    with pytest.raises(InputError, match=r"system\.pilots=10 contradicts system\.block_pilots=2"):
        experiment(system=SURFACE | {"pilots": 10}, channel={"name": "multipath"})


@needs_public_files
def test_a_ray_traced_factory_from_32_settings():
    channel = {"name": "paths", "format": "table", "columns": COLUMNS, "separator": "<ue>", "equal_power": True}
    channel |= {"h_r": f"{PUBLIC}/factory/Info_BR.txt", "h_r_from": "bs", "bs_axes": ["z", "x"]}
    channel |= {"h_b": f"{PUBLIC}/factory/Info_RM.txt", "h_b_from": "ris", "ris_axes": ["z", "x"]}
    assert figures("auto", LARGE, channel=channel, snr_db=10, trials=2)["nmse_cascade_db"] < -19.5


TRACED = ROOT / "tests" / "files" / "traced"


def traced_error_db(file, **keys):
    channel = ARRAYS | {"name": "paths", "h_r": str(file), "h_b": str(file), "h_r_from": "ris", "h_b_from": "ris"}
    h_r = rismp_torch.simulate(
        channel=channel | keys, system={"ris_shape": (4, 2), "bs_shape": (2, 2), "users": 1}, trials=1
    ).h_r
    return nmse_db(h_r[0], np.load(TRACED / "hr_syn_cfr.npy").reshape(4, 8))


@pytest.mark.parametrize("form", ["arrays", "0.19", "cir", "0.19 cir"])
def test_each_form_of_sionnas_paths_gives_its_own_response(form, tmp_path):
    fields, keys = dict(np.load(TRACED / "hr_syn.npz")), {"format": "sionna"}
    if form != "arrays":
        fields["a"] = (fields["a"][0] + 1j * fields["a"][1])[..., None]
    if "cir" in form:
        fields["a"] = fields["a"] * np.exp(
            -2j * np.pi * float(fields.pop("frequency")[0]) * fields["tau"][0, 0, :, None].astype(float)
        )
        fields["tau"] = fields["tau"] - fields["tau"].min()
    if "0.19" in form:
        fields = {name.replace("valid", "mask"): values[None] for name, values in fields.items()}
        keys["has_carrier_phase"] = "cir" in form
    np.savez(tmp_path / "paths.npz", **fields)
    assert traced_error_db(tmp_path / "paths.npz", **keys) < -50


def test_deepmimos_conventions_are_keys(tmp_path):
    for path in (TRACED / "deepmimo").iterdir():
        np.savez(
            tmp_path / path.name,
            **{name: 90 - each if name.endswith("_el") else each for name, each in np.load(path).items()},
        )
    keys, name = {"format": "deepmimo", "frequency": 3.5e9, "has_carrier_phase": False}, "power_t000_tx000_r001.npz"
    assert traced_error_db(TRACED / "deepmimo" / name, **keys) < -50
    assert traced_error_db(tmp_path / name, **keys, elevations=True) < -50
    with pytest.raises(InputError, match=r"channel\.elevations=true"):
        traced_error_db(tmp_path / name, **keys)
    with pytest.raises(InputError, match="has_carrier_phase=false"):
        traced_error_db(TRACED / "deepmimo" / name, **keys | {"has_carrier_phase": None})


def test_deepmimos_params_name_the_tracer_and_the_frequency_in_any_capitals(tmp_path):
    for path in (TRACED / "deepmimo").iterdir():
        (tmp_path / path.name).write_bytes(path.read_bytes())
    (tmp_path / "PARAMS.JSON").write_text('{"rt_params": {"raytracer_name": "Sionna Ray Tracing", "frequency": 3.5e9}}')
    assert traced_error_db(tmp_path / "power_t000_tx000_r001.npz", format="deepmimo") < -50
