"""Gather the wheels that install rismp-torch on a Linux machine without a network. `make wheelhouse` runs this."""

import argparse
import email
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name, parse_wheel_filename

ROOT = Path(__file__).parents[1]
_WITHOUT_WHEEL = "antlr4-python3-runtime==4.9.*"  # Hydra needs it. It is pure Python, so one build serves all.


def pip(*arguments: object) -> None:
    subprocess.run([sys.executable, "-m", "pip", *map(str, arguments), "--quiet"], check=True)


def requirements(wheel: Path, python: str) -> list[Requirement]:
    """Return what ``wheel`` needs under that version of ``python``, without its extras."""
    with zipfile.ZipFile(wheel) as archive:
        (name,) = (name for name in archive.namelist() if name.endswith(".dist-info/METADATA") and name.count("/") == 1)
        lines = email.message_from_bytes(archive.read(name)).get_all("Requires-Dist", [])
    node = {"python_version": python, "python_full_version": f"{python}.0", "sys_platform": "linux", "extra": ""}
    return [needed for needed in map(Requirement, lines) if needed.marker is None or needed.marker.evaluate(node)]


def installed(listing: Path) -> dict[str, str]:
    """Return each package's version from the output of ``pip list --format=freeze``."""
    pairs = (line.strip().partition("==") for line in listing.read_text(encoding="utf-8-sig").splitlines())
    return {canonicalize_name(name): version for name, _, version in pairs if version}


def missing(ours: Path, wheels: list[Path], has: dict[str, str], python: str) -> set[Path]:
    """Return ``ours``, and those of the ``wheels`` that pip will ask for on a node that ``has`` these packages."""
    by_name = {parse_wheel_filename(wheel.name)[0]: wheel for wheel in wheels}
    kept, unread = {ours}, [ours]
    while unread:
        for needed in requirements(unread.pop(), python):
            name = canonicalize_name(needed.name)
            is_met = name in has and needed.specifier.contains(has[name], prereleases=True)
            if not is_met and name in by_name and by_name[name] not in kept:
                kept.add(by_name[name])
                unread.append(by_name[name])
    return kept


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--python", required=True, choices=("3.11", "3.12", "3.13"), help="the node's version")
    parser.add_argument("--machine", default="x86_64", help="what `uname -m` prints on the node")
    parser.add_argument("--have", type=Path, help="what `pip list --format=freeze` prints on the node")
    parser.add_argument("--folder", type=Path, default=Path("wheelhouse"))
    options = parser.parse_args()
    if options.have and not options.have.is_file():
        parser.error(f"{options.have} is not a file; write it on the node with `pip list --format=freeze`")
    has = installed(options.have) if options.have else {}
    platforms = ["manylinux2014", *(f"manylinux_2_{minor}" for minor in range(17, 29))]
    with tempfile.TemporaryDirectory() as work:
        pip("wheel", "--no-deps", "--wheel-dir", work, ROOT, _WITHOUT_WHEEL)
        (ours,) = Path(work).glob("rismp_torch-*.whl")
        pip(
            *("download", "--only-binary=:all:", "--python-version", options.python, "--dest", work),
            *(f"--platform={platform}_{options.machine}" for platform in platforms),
            *("--find-links", work, "--constraint", ROOT / "constraints.txt"),
            *(f"{need.name}{need.specifier}" for need in requirements(ours, options.python) if need.name != "torch"),
        )
        options.folder.mkdir(parents=True, exist_ok=True)
        kept = missing(ours, list(Path(work).glob("*.whl")), has, options.python)
        size = sum((options.folder / wheel.name).write_bytes(wheel.read_bytes()) for wheel in kept)
    print(f"{len(kept)} wheels, {size / 1e6:.0f} MB, in {options.folder}. Copy it to the node, and there run:")
    print(f"  pip install --no-index --find-links {options.folder.name} rismp-torch")


if __name__ == "__main__":
    main()
