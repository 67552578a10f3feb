"""Which wheels a node without a network needs."""

import zipfile

from scripts.wheelhouse import installed, missing


def wheel(folder, name, *needs):
    path = folder / f"{name}-1.0-py3-none-any.whl"
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr(f"{name}-1.0.dist-info/METADATA", "".join(f"Requires-Dist: {need}\n" for need in needs))
    return path


def test_what_the_node_has_is_left_out_with_its_own_needs_unless_it_is_too_old(tmp_path):
    ours = wheel(tmp_path, "ours", "torch", "Has.It>=0.5", "old>=1", "slurm; extra == 'slurm'")
    others = [
        wheel(tmp_path, "has_it", "under_has_it"),
        wheel(tmp_path, "old", "under_old", "late; python_version>'3.11'"),
    ]
    others += [wheel(tmp_path, name) for name in ("under_has_it", "under_old", "late", "slurm")]
    (tmp_path / "node.txt").write_bytes(b"\xef\xbb\xbfhas-it==0.7\r\nold==0.9\r\nlocal @ file:///work\r\n")
    kept = missing(ours, others, installed(tmp_path / "node.txt"), "3.12")
    assert {path.name.partition("-")[0] for path in kept} == {"ours", "old", "under_old", "late"}
