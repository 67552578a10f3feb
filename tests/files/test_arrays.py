"""Channel files as people save them."""

import pickle

import h5py
import numpy as np
import pytest
import scipy.io
import torch

import rismp_torch
from rismp_torch import InputError
from rismp_torch.files.arrays import ArrayFile, load_array
from tests.support import CANYON, CPU, PUBLIC, SCHEDULE, experiment, figures, needs_public_files, normal

RNG = np.random.default_rng(0)
H_R, H_B = normal(RNG, 3, 6, 5), 1e-5 * normal(RNG, 3, 5, 4)
FRAME = {"slots": 8, "pilots": 4, "known_rows": None}


def save_v73(path, variables):
    """Write as MATLAB does: a header, reversed axes and a compound type for complex numbers."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in variables.items():
            file[name] = np.rec.fromarrays([values.T.real, values.T.imag], names="real,imag")
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def save_hdf5(path, variables):
    with h5py.File(path, "w") as file:
        file.update(variables)


WRITERS = {
    "a.npz": lambda path, variables: np.savez_compressed(path, **variables),
    "v5.mat": scipy.io.savemat,
    "v73.mat": save_v73,
    "a.h5": save_hdf5,
    "a.pt": lambda path, variables: torch.save(
        {name: torch.from_numpy(each) for name, each in variables.items()}, path
    ),
}


def drawn(trials=(0, 1, 2), system=FRAME, **channel):
    return experiment("ls", system, channel={"name": "file", **channel}).scenario.draw(trials, CPU)


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_arrays_and_a_cut_one_is_refused(tmp_path, name):
    path = tmp_path / f"mesures d'été {name}"
    WRITERS[name](path, {"h_r": H_R, "h_b": H_B})
    truth = drawn(h_r=str(path))
    assert (truth.h_r.numpy() == H_R).all()
    assert (truth.h_b.numpy() == H_B).all()
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(InputError, match="cut off"):
        drawn(h_r=str(path))


def test_structs_cells_axis_orders_and_one_hop_a_file(tmp_path):
    cell = np.empty(2, object)
    cell[:] = [np.zeros(2), H_R.transpose(2, 1, 0)]
    scipy.io.savemat(tmp_path / "a.mat", {"link": {"far": {"G": cell}}})
    save_v73(tmp_path / "b.mat", {"link/h": H_B.transpose(1, 2, 0)})
    np.save(tmp_path / "one.npy", H_B[0, :, 0].real.astype(">f4"))
    first = {"h_r": f"{tmp_path}/a.mat:link.far.G.2", "h_r_axes": "nkb"}
    truth = drawn(**first, h_b=f"{tmp_path}/b.mat:link.h", h_b_axes="nmb")
    assert (truth.h_r.numpy() == H_R).all()
    assert (truth.h_b.numpy() == H_B).all()
    assert drawn(**first, h_b=f"{tmp_path}/one.npy", h_b_axes="n").h_b.shape == (3, 5, 1)


def test_trials_cycle_the_first_users_are_taken_and_powers_are_equalised(tmp_path):
    np.savez(tmp_path / "a.npz", h_r=H_R, h_b=H_B * [1, 30, 1, 1])
    truth = drawn([1, 4], FRAME | {"users": 2}, h_r=str(tmp_path / "a.npz"))
    assert (truth.h_b.numpy() == (H_B[1] * [1, 30, 1, 1])[:, :2]).all()
    assert not torch.equal(truth.x[0], truth.x[1])
    truth = drawn([0], h_r=str(tmp_path / "a.npz"), equal_power=True)
    received = (truth.h_r.abs().square() @ truth.h_b.abs().square()).sum(1)[0]
    assert (received / received[0]).tolist() == pytest.approx([1] * 4)


@pytest.mark.parametrize(
    ("variables", "channel", "message"),
    [
        (
            {"G": H_R, "h": H_B},
            {},
            r"holds G \(3, 6, 5\), h \(3, 5, 4\); name the variable, as channel.h_r=FILE:VARIABLE",
        ),
        ({"h_r": H_R.T, "h_b": H_B}, {}, r"\(5, 6, 3\).*set channel.h_r_axes"),
        ({"h_r": H_R[0, :5], "h_b": H_B[0]}, {}, "the elements could be on either axis"),
        ({"h_r": H_R, "h_b": H_B}, {"h_r_axes": "bkm"}, "channel.h_r_axes must order the letters"),
        ({"h_r": H_R * np.nan, "h_b": H_B}, {}, "channel.h_r has non-finite values"),
        ({"h_r": np.array([{}]), "h_b": H_B}, {}, "pickled"),
    ],
)
def test_what_is_unclear_is_asked_for(tmp_path, variables, channel, message):
    np.savez(tmp_path / "a.npz", **variables)
    with pytest.raises(InputError, match=message):
        drawn(h_r=str(tmp_path / "a.npz"), **channel)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


@pytest.mark.parametrize("name", ["a.pt", "a.npy", "a.pkl"])
def test_loading_runs_no_code(tmp_path, name):
    trap, path = Trap(tmp_path / "ran"), tmp_path / name
    {
        "a.pt": torch.save,
        "a.npy": lambda a, b: np.save(b, np.array([a])),
        "a.pkl": lambda a, b: b.write_bytes(pickle.dumps(a)),
    }[name](trap, path)
    with pytest.raises(InputError, match="pickled"):
        load_array("channel.h_r", str(path))
    assert not trap.path.exists()


def test_a_huge_array_is_refused_before_it_is_read(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("h_r", (10**6, 10**6), "c8", chunks=(100, 100))
    with pytest.raises(InputError, match=r"would need about 48,000\.0 GB"):
        load_array("channel.h_r", str(tmp_path / "a.h5"))


@needs_public_files
def test_public_files_load():
    for path in PUBLIC.glob("*.[mnp][apt]*"):
        file = ArrayFile(path)
        assert [file.read(name).size for name in file.variables]
    assert load_array("x", f"{PUBLIC}/matlab_v73.mat:UExAll").shape == (1, 2)
    assert load_array("x", f"{PUBLIC}/channel_tx_ris_s.pt").shape == (1024, 9)
    assert drawn(
        h_r=f"{PUBLIC}/dfrc_channel.mat:Hc", h_r_axes="nk", h_b=f"{PUBLIC}/dfrc_channel.mat:h", h_b_axes="nm"
    ).h_r.shape == (3, 8, 20)


@needs_public_files
def test_public_matlab_channels_are_recovered():
    channel = CANYON | {
        "h_r": f"{PUBLIC}/H_BI_ALL.mat",
        "h_r_axes": "nkb",
        "h_b": f"{PUBLIC}/H_IU_ALL.mat",
        "h_b_axes": "nmb",
    }
    system = SCHEDULE | {"slots": 512, "pilots": 64, "phase_blocks": 32}
    assert figures("auto", system, "qpsk", channel=channel, trials=16)["nmse_cascade_db"] < -28


def test_a_direct_path_one_antenna_and_a_further_axis(tmp_path):
    h_d = normal(np.random.default_rng(1), 4, 2, 3)
    np.savez(tmp_path / "a.npz", h_r=np.stack([H_R[:, 1], H_R[:, 0]], 1), h_b=H_B, h_d=h_d)
    source = str(tmp_path / "a.npz")
    keys = {"h_r": source, "h_r_axes": "bin", "h_d": source, "h_d_axes": "mib"}
    truth = drawn(**keys, index=1)
    assert (truth.h_r.numpy() == H_R[:, :1]).all()
    np.testing.assert_allclose(truth.h_eff[:, 0], (H_R[:, :1] * truth.phases.numpy()) @ H_B + h_d[:, 1].T[:, None])
    for change, message in (
        ({}, "needs channel.index"),
        ({"index": 2}, "has 2 entries"),
        ({"index": 0, "h_d_axes": "bim"}, "set channel.h_d_axes"),
    ):
        with pytest.raises(InputError, match=message):
            drawn(**keys | change)


def test_seeds_spread_over_the_realizations_but_seed_0_keeps_their_order(tmp_path):
    np.savez(tmp_path / "a.npz", h_r=np.arange(1.0, 51).reshape(50, 1, 1), h_b=np.ones((50, 1, 1)))
    keys = {"channel": {"name": "file", "h_r": tmp_path / "a.npz"}, "system": FRAME}
    first, second = (rismp_torch.simulate(**keys, seed=seed, trials=50).h_r.real.flatten().tolist() for seed in (0, 1))
    assert first == sorted(second) != second
