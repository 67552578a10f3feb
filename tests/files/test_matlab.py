"""MATLAB files that hold more than plain arrays."""

import io

import h5py
import matio
import numpy as np
import pytest
import scipy.io
import scipy.sparse

from rismp_torch import InputError
from rismp_torch.files.arrays import ArrayFile, load_array
from tests.support import PUBLIC, needs_public_files, normal

VALUES = normal(np.random.default_rng(0), 3, 2)


def numeric(name, value):
    """List the arrays in what the peer library has loaded."""
    if scipy.sparse.issparse(value):
        yield name, value.toarray()
    elif isinstance(value, np.ndarray) and value.dtype.names:
        for index, item in enumerate(value.ravel("F"), 1):
            for key in value.dtype.names:
                yield from numeric(f"{name}.{index}.{key}" if value.size > 1 else f"{name}.{key}", item[key])
    elif isinstance(value, np.ndarray) and value.dtype.kind == "O":
        for index, item in enumerate(value.ravel("F"), 1):
            yield from numeric(f"{name}.{index}", item)
    elif isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
        yield name, value


@pytest.mark.parametrize("version", ["v7", "v7.3"])
def test_arrays_load_beside_objects_which_are_listed(tmp_path, version):
    records = np.empty((2, 2), [("h", object)])
    for index in np.ndindex(2, 2):
        records["h"][index] = VALUES * (1 + index[0] + 2 * index[1])
    text = np.array(["hello"], np.dtypes.StringDType())
    content = {"note": text, "sparse": scipy.sparse.csc_array(VALUES * [1, 0]), "links": records, "h_r": VALUES}
    matio.save_to_mat(str(tmp_path / "a.mat"), content, version=version)
    file = ArrayFile(tmp_path / "a.mat")
    for name, expected in (
        ("h_r", VALUES),
        ("sparse", VALUES * [1, 0]),
        ("links.2.h", 2 * VALUES),
        ("links.3.h", 3 * VALUES),
    ):
        assert (file.read(name) == expected).all()
    assert "note (string: cannot be read)" in file.contents()
    with pytest.raises(InputError, match="note is a MATLAB string"):
        file.read("note")


@needs_public_files
@pytest.mark.slow
def test_every_array_that_matlab_saved_has_the_peers_values():
    path = PUBLIC / "matlab" / "test_basic_v73.mat"
    file, expected = ArrayFile(path), {}
    for name, value in matio.load_from_mat(str(path)).items():
        expected |= dict(numeric(name, value))
    assert len(expected) > 50
    # One struct has thousands of like fields.
    for name, values in [
        item for index, item in enumerate(expected.items()) if "large" not in item[0] or index % 100 == 0
    ]:
        np.testing.assert_array_equal(file.read(name), values, name)
    assert file.read("char_array").tolist() == ["ab", "cd", "ef"]


@needs_public_files
@pytest.mark.parametrize(
    ("name", "listed"),
    [("string_v7", "string_array (string"), ("tables_v7", "table_nan (table"), ("string_v73", "string_scalar (string")],
)
def test_a_channel_beside_matlabs_own_objects_is_the_only_array(tmp_path, name, listed):
    content, path, extra = (PUBLIC / "matlab" / f"test_{name}.mat").read_bytes(), tmp_path / "a.mat", io.BytesIO()
    scipy.io.savemat(extra, {"G": VALUES.real})
    path.write_bytes(content if "v73" in name else content + extra.getvalue()[128:])
    if "v73" in name:
        with h5py.File(path, "r+") as file:
            file["G"] = VALUES.real.T
    assert (load_array("channel.h_r", str(path)) == VALUES.real).all()
    assert listed in ArrayFile(path).contents()
