import json
from pathlib import Path

import numpy as np
import pytest
import scipy.io

from tests.support import SMALL, TINY, frames, nmse_db


def frame(**settings):
    truth, arguments = frames(1, **settings)
    return truth, {
        name: np.asarray(value if name == "pilot_slots" else value[0]).squeeze() for name, value in arguments.items()
    }


@pytest.mark.parametrize("vectors", ["row", "column"])
def test_a_matlab_frame_is_recovered(cli, vectors):
    truth, variables = frame(signal="qpsk")
    scipy.io.savemat(
        "trame été.mat",
        variables | {"signal": "qpsk", "density": [0.2, 0.2], "known_rows_var": [], "note": 1},
        oned_as=vectors,
    )
    ending = cli("rismp-estimate", "input=trame été.mat", "output=found.mat")
    assert "did not use note" in ending.out
    found = scipy.io.loadmat("found.mat")
    assert nmse_db(found["x"], truth.x[0]) < -30
    assert nmse_db(found["h_b"], truth.h_b[0]) < -20
    assert found["llr"].shape == (32, 32, 2)
    assert sorted(path.name for path in Path().iterdir()) == ["found.mat", "trame été.mat"]


def test_one_users_pilots_may_be_a_column(cli):
    truth, variables = frame(system=TINY | {"users": 1}, channel={"name": "rayleigh"})
    scipy.io.savemat("a.mat", variables, oned_as="column")
    cli("rismp-estimate", "input=a.mat", "output=b.npz", "density=1")
    assert nmse_db(np.load("b.npz")["x"], truth.x[0]) < -20


def test_a_batch_in_a_struct_under_other_names_with_settings(cli):
    _, arguments = frames(3, system=SMALL)
    variables = {name: np.asarray(value) for name, value in arguments.items()}
    scipy.io.savemat("a.mat", {"capture": variables | {"rx": variables["y"], "y": 0}}, oned_as="column")
    ending = cli(
        "rismp-estimate",
        "input=a.mat:capture",
        "output=b.npz",
        "variables.y=rx",
        "algorithm=butamp",
        "algorithm.max_iterations=2",
    )
    found = np.load("b.npz")
    assert found["iterations"].tolist() == [4] * 3
    np.testing.assert_allclose(found["noise_var"], variables["noise_var"], rtol=1e-5)
    assert "3 of 3 frames ended with status 1, out of iterations" in ending.err


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda v: v | {"y": v["y"] * np.nan}, "y has non-finite values"),
        (lambda v: v | {"noise_var": -1}, "noise_var must not be negative"),
        (lambda v: v | {"known_rows": v["known_rows"].T}, "transposed"),
        (lambda v: v | {"pilots": v["pilots"].T}, "is pilots transposed"),
        (lambda v: v | {"y": np.array([None])}, "pickled"),
        (lambda v: {"Y": v["y"]}, "y is missing: a.npz holds Y (24, 16)"),
    ],
)
def test_bad_variables_get_one_line(cli, change, words):
    np.savez("a.npz", **change(frame(system=TINY)[1]))
    cli("rismp-estimate", "input=a.npz", "output=b.npz").refused(words)
    assert not Path("b.npz").exists()


def test_bad_files_get_one_line_and_the_input_is_never_overwritten(cli):
    np.savez("a.npz", **frame(system=TINY)[1])
    content = Path("a.npz").read_bytes()
    Path("link.npz").symlink_to("a.npz")
    Path("cut.npz").write_bytes(content[:900])
    for output in ("a.npz", "./a.npz", "link.npz", "new/../a.npz"):
        cli("rismp-estimate", "input=a.npz", f"output={output}").refused("never overwritten")
    cli("rismp-estimate", "input=a.npz", "output=b.txt").refused("output must end in .npz or .mat")
    cli("rismp-estimate", "input=a.npz").refused("output is missing")
    cli("rismp-estimate", "input=gone.npz", "output=b.npz").refused("gone.npz does not exist")
    cli("rismp-estimate", "input=cut.npz", "output=b.npz").refused("cut.npz is cut off")
    assert Path("a.npz").read_bytes() == content


def test_axes_in_another_order_and_matlabs_slots(cli):
    _, arguments = frames(2, system=TINY)
    variables = {name: np.asarray(value) for name, value in arguments.items()}
    np.savez("plain.npz", **variables)
    pairs = np.stack([variables["y"].real, variables["y"].imag]).T
    other = {"y": pairs, "pilots": variables["pilots"].T, "pilot_slots": variables["pilot_slots"] + 1}
    scipy.io.savemat("other.mat", variables | other)
    cli("rismp-estimate", "input=plain.npz", "output=a.npz", "algorithm=ls")
    cli(
        "rismp-estimate",
        "input=other.mat",
        "output=b.npz",
        "algorithm=ls",
        "axes.y=tkbq",
        "axes.pilots=tmb",
        "first_slot=1",
    )
    np.testing.assert_allclose(np.load("b.npz")["x"], np.load("a.npz")["x"], atol=1e-5)
    cli("rismp-estimate", "input=other.mat", "output=b.npz", "axes.y=kn").refused("axes.y must order")


@pytest.mark.parametrize(
    ("kind", "dtype", "zero"), [("cf32_le", "<f4", 0), ("ci16_le", "<i2", 0), ("cu16_be", ">u2", 2**15)]
)
def test_y_comes_from_a_sigmf_recording(cli, kind, dtype, zero):
    _, variables = frame(system=TINY)
    y = (variables["y"] * 500).round()
    np.savez("a.npz", **variables | {"y": y, "noise_var": []})
    samples = np.pad(y.T, ((3, 2), (0, 0)))
    (np.stack([samples.real, samples.imag], -1) + zero).astype(dtype).tofile("air.sigmf-data")
    meta = {"core:datatype": kind, "core:num_channels": 24, "core:version": "1.2.0"}
    Path("air.sigmf-meta").write_text(
        json.dumps({"global": meta, "captures": [{"core:sample_start": 0}], "annotations": []})
    )
    cli("rismp-estimate", "input=a.npz", "output=b.npz", "algorithm=ls")
    recorded = ("rismp-estimate", "input=a.npz", "output=c.npz", "algorithm=ls", "recording.file=air.sigmf-meta")
    cli(*recorded, "recording.start=3", "recording.slots=16")
    assert nmse_db(np.load("c.npz")["h_eff"], np.load("b.npz")["h_eff"]) < -100
    cli(*recorded, "recording.slots=99").refused("has 21 samples")
