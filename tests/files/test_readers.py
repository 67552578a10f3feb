"""Tables, recordings and presets: read right, or refused by name."""

import json
import tarfile
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import sigmf

import rismp_torch
from benchmarks.fuzz import READERS, TABLE, try_damaged
from rismp_torch import InputError
from rismp_torch.files.arrays import load_array
from rismp_torch.files.path_lists import read_table
from rismp_torch.files.recordings import read_recording
from tests.support import TINY, normal

HEADER, *ROWS = TABLE.split()
pytestmark = pytest.mark.usefixtures("cli")


def table(text, columns=None, encoding="utf-8"):
    Path("paths.csv").write_text(text, encoding=encoding)
    return read_table("paths.csv", columns, None)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (TABLE.replace(",", ";").replace(".", ","), "utf-8"),
        (TABLE.replace(",", "\t").replace(".", ",").replace("-", "\u2212"), "utf-16"),
        (
            "\n".join(",".join(f'"{cell.replace(".", ",")}"' for cell in row.split(",")) for row in TABLE.split()),
            "utf-8",
        ),
        ("Hall 3, 60 GHz, in °,,,\n\n" + TABLE + ",,,,,,\n", "cp1252"),
        ("\n".join([f"# {HEADER}".replace(",", " "), *(row.replace(",", "  ") for row in ROWS)]), "utf-8"),
        ("\n".join([f"note,{HEADER.upper()},kind", *(f"a b,{row}," for row in ROWS)]), "utf-8-sig"),
        ("\n".join(",".join(row.split(",")[::-1]) for row in TABLE.split()), "utf-8"),
    ],
)
def test_a_table_with_a_header_is_read_however_it_is_saved(text, encoding):
    found = table(text, encoding=encoding)
    np.testing.assert_allclose(
        found.gains, [[10 ** (-110.5 / 20) * 1j, -(10 ** (-120 / 20))], [10 ** (-130 / 20), 0]], atol=1e-15
    )
    np.testing.assert_allclose(found.arrivals[0, 0], [0, np.cos(np.radians(4.5)), -np.sin(np.radians(4.5))], atol=1e-12)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        *(
            (TABLE.replace("-80.5", cell), "line 2: power_dbm is")
            for cell in ("n/a", "", "#N/A", "#DIV/0!", "nan", "1_0")
        ),
        ("\n".join(["#REF!" + ROWS[0][1:], *ROWS[1:]]), "line 1: link is '#REF!'"),
        ("\n".join(["1,,,,,,", *ROWS[1:]]), "line 1: power_dbm is empty"),
        (TABLE.replace(".", ","), "line 2, has 10 cells for 7"),
        (TABLE.replace("arrival_azimuth_deg", "arrival_azimuth_rad"), "header has 'arrival_azimuth_rad' in column 4"),
        (TABLE.replace("-4.5", "94.5"), "zenith of -4.5"),
    ],
)
def test_a_faulty_table_is_refused_by_its_line_and_cell(text, message):
    with pytest.raises(InputError, match=message):
        table(text, HEADER.split(","))


def record(stem, samples, datatype="cf64_le", captures=({"core:sample_start": 0},), **fields):
    Path(f"{stem}.sigmf-data").write_bytes(samples if isinstance(samples, bytes) else samples.tobytes())
    fields = {f"core:{key}": value for key, value in (fields | {"datatype": datatype, "version": "1.2.0"}).items()}
    Path(f"{stem}.sigmf-meta").write_text(json.dumps({"global": fields, "captures": list(captures), "annotations": []}))
    return f"{stem}.sigmf-meta"


@pytest.mark.parametrize(
    ("datatype", "kind", "zero"), [("ci32_be", ">i4", 0), ("cu32_le", "<u4", 2**31), ("cf64_le", "<f8", 0)]
)
def test_wide_samples_keep_every_digit(datatype, kind, zero):
    numbers = np.array([2**30 + 1, -(2**30) - 3, 5, 7])
    samples, _ = read_recording(record("a", (numbers + zero).astype(kind), datatype))
    assert samples.tolist() == [[complex(*numbers[:2]), 5 + 7j]]


def test_headers_offsets_gaps_and_retunes():
    y = np.arange(12) + 1j
    captures = [
        {"core:sample_start": 100 + at, "core:header_bytes": 8, "core:global_index": index, "core:frequency": tuned}
        for at, index, tuned in ((0, 50, 1e9), (4, 56, 1e9), (8, 60, 2e9))
    ]
    meta = record("a", b"".join(bytes(8) + y[at : at + 4].tobytes() for at in (0, 4, 8)), captures=captures, offset=100)
    samples, valid = read_recording(meta, 102, 7)
    assert (samples.real.tolist(), valid.tolist()) == ([[2, 3, 0, 0, 4, 5, 6]], [[True] * 2 + [False] * 2 + [True] * 3])
    with pytest.raises(InputError, match="retuned"):
        read_recording(meta)


def test_collections_archives_and_raw_files():
    y = normal(np.random.default_rng(0), 2, 5)
    metas = [record(stem, row) for stem, row in zip("ab", y, strict=True)]
    sigmf.SigMFCollection(metas, base_path=Path()).tofile("both.sigmf-collection")
    with tarfile.open("both.sigmf", "w") as archive:
        for path in Path().glob("?.sigmf-*"):
            archive.add(path, f"{path.stem}/{path.name}")
    y.T.tofile("air.bin")
    np.testing.assert_array_equal(read_recording("both.sigmf-collection")[0], y)
    np.testing.assert_array_equal(read_recording("both.sigmf", name="b")[0], y[1:])
    np.testing.assert_array_equal(read_recording("air.bin", datatype="cf64_le", channels=2)[0], y)
    for source, message in (("both.sigmf", "recording.name"), ("air.bin", "recording.datatype")):
        with pytest.raises(InputError, match=message):
            read_recording(source)


def test_matlab_v4():
    values = normal(np.random.default_rng(0), 3, 2)
    scipy.io.savemat("old.mat", {"h_r": values, "note": "text"}, format="4")
    np.testing.assert_array_equal(load_array("h_r", "old.mat"), values)


@pytest.mark.parametrize(
    ("body", "limit"),
    [
        ("a0: &a0 [1, 1]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 9}]\n" for n in range(9)), "10,000 values"),
        ("a: " + "[" * 500 + "]" * 500, "20 levels"),
        ("a: &a [*a]", "its own anchor"),
        ("#" * 2_000_000, "1,000,000 bytes"),
    ],
    ids=["aliases", "deep", "loop", "large"],
)
def test_a_preset_past_a_limit_is_refused_by_name(body, limit, cli):
    Path("experiment").mkdir()
    Path("experiment/mine.yaml").write_text("# @package _global_\n" + body)
    cli("rismp", "--config-dir", ".", "experiment=mine").refused("mine.yaml", limit)


def test_trials_have_a_limit_and_cost_no_memory_below_it(cli):
    cli("rismp", "trials=1e12").refused("trials", "1000000000")
    (row,) = rismp_torch.sweep(system=TINY, algorithm="ls", trials=10**9, stop={"interval_db": 50}, batch_size=8)
    assert (row["trials"], row["complete"]) == (10, True)


def test_a_failure_of_the_planning_is_reported_as_itself(cli, monkeypatch):
    monkeypatch.setattr("rismp_torch.cli.plan.plan", lambda *_: [][0])
    with pytest.raises(IndexError):
        cli("rismp")


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.slow
def test_a_damaged_file_is_read_or_refused(reader):
    rng = np.random.default_rng(0)
    assert {try_damaged(reader, Path.cwd(), rng) for _ in range(40 if reader == "preset" else 300)} == {True, False}
