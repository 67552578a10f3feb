"""The two promises: programs written against a release keep working, and its stored results keep opening.

tests/fixtures/ only ever grows. Pin a release's interface with: python -m tests.test_promises FOLDER
"""

import importlib
import inspect
import json
import pickle
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from hydra import compose, initialize_config_module
from omegaconf import OmegaConf

import rismp_torch
from rismp_torch.results.statistics import FIGURES
from rismp_torch.results.table import COUNTS
from tests import pinned
from tests.support import ROOT, read_rows

FIXTURES = ROOT / "tests" / "fixtures"
RELEASES = {"957c604": FIXTURES} | {commit: FIXTURES / f"release_{commit}" for commit in ("2d28682", "a2ef4a7")}
STORED = ("format1", "release_2d28682/paper", "release_2d28682/blocks")
STORED += ("release_a2ef4a7/radios", "release_a2ef4a7/statistics")
OUTPUTS = json.loads((RELEASES["a2ef4a7"] / "outputs.json").read_text())
PUBLIC = ("rismp_torch", "rismp_torch.priors", "rismp_torch.layers", "rismp_torch.receivers", "rismp_torch.scenario")
PUBLIC += ("rismp_torch.impairments", "rismp_torch.protocols")


def parameters(function):
    found = inspect.signature(function).parameters.values()
    return [[each.name, each.kind.name, each.default is each.empty] for each in found]


def signatures():
    found = {}
    for module in map(importlib.import_module, PUBLIC):
        for name in module.__all__:
            item, path = getattr(module, name), f"{module.__name__}.{name}"
            found[path] = (
                []
                if (inspect.isclass(item) and issubclass(item, Exception | int)) or name in ("Channel", "Simulation")
                else parameters(item.__init__ if inspect.isclass(item) else item)
            )
            for method, function in inspect.getmembers(item, inspect.isfunction):
                if function.__module__.startswith("rismp_torch") and not method.startswith("_"):
                    found[f"{path}.{method}"] = parameters(function)
    return found


def dotted(values, prefix=""):
    for key, value in values.items():
        yield from dotted(value, f"{prefix}{key}.") if isinstance(value, dict) else [f"{prefix}{key}"]


def config_keys():
    with initialize_config_module("rismp_torch.conf", version_base="1.3"):
        keys = {name: list(dotted(OmegaConf.to_container(compose(name)))) for name in ("config", "estimate", "report")}
        for path in sorted((ROOT / "conf").glob("*/*.yaml")):
            choice = f"{path.parent.name}={path.stem}"
            keys[choice] = sorted(
                set(dotted(OmegaConf.to_container(compose("config", [choice])))) - set(keys["config"])
            )
    return keys


def interface():
    return {
        "signatures": signatures(),
        "config": config_keys(),
        "columns": ["algorithm", "snr_db", *COUNTS, *FIGURES],
        "status": {each.name: each.value for each in rismp_torch.Status},
    }


@pytest.fixture(scope="module")
def now():
    return interface()


@pytest.mark.parametrize("release", RELEASES)
def test_the_released_interface_still_stands(release, now):
    released = json.loads((RELEASES[release] / "interface.json").read_text())
    for name, old in released["signatures"].items():
        new = now["signatures"][name]
        positional = [each[0] for each in old if each[1] == "POSITIONAL_OR_KEYWORD"]
        assert [each[0] for each in new[: len(positional)]] == positional, name
        assert {each[0] for each in old} <= {each[0] for each in new}, name
        assert {each[0] for each in new if each[2]} <= {each[0] for each in old if each[2]}, name
    for choice, keys in released["config"].items():
        assert set(keys) <= set(now["config"][choice]), choice
    assert set(released["columns"]) <= set(now["columns"])
    assert released["status"].items() <= now["status"].items()


@pytest.mark.parametrize("stored", STORED)
def test_a_result_of_format_1_opens_whole_and_can_be_extended(stored, cli):
    shutil.copytree(FIXTURES / stored, "old")
    expected = read_rows("old")
    assert cli("rismp-report", "input=old").code == 0
    for row, old in zip(read_rows("old"), expected, strict=True):
        # Means and counts stay. Intervals may be corrected.
        assert {name: old[name] for name in old if not name.endswith(("_low", "_high"))}.items() <= row.items()
    cli("rismp", *Path("old/command.txt").read_text().split(), "trials=3", "hydra.sweep.dir=old")
    assert [row["trials"] for row in read_rows("old")] == ["3"] * len(expected)
    assert len(list(Path("old").glob("jobs/*"))) == len(expected)


@pytest.mark.parametrize("drawn", json.loads((RELEASES["2d28682"] / "frames.json").read_text()))
def test_a_seed_draws_the_frames_that_it_drew(drawn):
    y = rismp_torch.simulate(trials=2, seed=3, **drawn["keys"]).y
    assert list(y.shape) == drawn["shape"]
    expected = np.array(drawn["real"]) + 1j * np.array(drawn["imag"])
    np.testing.assert_allclose(y.flatten()[[0, y.numel() // 3, -1]], expected, rtol=1e-9)


@pytest.mark.parametrize("release", RELEASES)
def test_an_estimate_pickled_by_a_release_opens(release):
    found = pickle.loads((RELEASES[release] / "estimate.pickle").read_bytes())
    assert isinstance(found, rismp_torch.Estimate)
    assert 0 < found.predicted_nmse("h_b") < 0.1


def corrected(case):
    """Return the figures of the case that a later release has changed on purpose."""
    if case == "scheduled_em one setting":  # It ignored the known rows, and the sparse prior.
        return set(OUTPUTS[case])
    if case == "parafac_ls dense":  # The error is shared between the hops by their posteriors.
        return {"nmse_hb_db", "predicted_hb_db", "predicted_hr_db"}
    if case.split()[0] in ("bamp", "butamp"):  # Their inner solve took too little for noise after a poor start.
        return set(OUTPUTS[case])
    if case == "bvamp lines":  # Three rounds on Q in each iteration fitted it to Hb's errors.
        return set(OUTPUTS[case])
    # Hb's error counts the supports that fit nearly as well, and unknown symbols count over a band too.
    widened = case.split()[0] in ("bvamp", "bigamp_ls") or case.startswith("path_em")
    return {"predicted_hb_db", "predicted_cascade_db", *["predicted_hr_db"] * ("path" in case)} if widened else set()


@pytest.mark.parametrize("case", OUTPUTS)
def test_a_receiver_gives_what_it_gave_or_better(case):
    now, then = pinned.figures(case), OUTPUTS[case]
    for name, value in then.items():
        true = name.replace("predicted", "nmse")
        if name not in corrected(case):
            # The search for paths takes them in another order since 0.4, which moves two trials by chance.
            assert now[name] == pytest.approx(value, abs=0.5 if case.startswith("path_em") else 0.15), name
        elif name == true:
            # BAMP's and BUTAMP's frames never settle, and a change of 1e-6 in noise_var moves them by over 1 dB.
            assert now[name] < value + {"bamp lines": 4, "butamp lines": 4, "bvamp lines": 0.3}.get(case, 0.15), name
        else:
            assert abs(now[name] - now[true]) < max(abs(value - then[true]) + 1.5, 4), name


def test_a_later_format_is_refused(cli):
    shutil.copytree(FIXTURES / "format1", "new")
    path = next(Path("new").glob("jobs/*/job.json"))
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format": 999}))
    cli("rismp-report", "input=new").refused("format 999", "upgrade")


if __name__ == "__main__":
    parts = (
        f'"{part}": '
        + (
            json.dumps(items)
            if isinstance(items, list)
            else "{\n" + ",\n".join(f" {json.dumps(key)}: {json.dumps(value)}" for key, value in items.items()) + "\n}"
        )
        for part, items in interface().items()
    )
    with Path(sys.argv[1], "interface.json").open("x") as file:
        file.write("{\n" + ",\n".join(parts) + "\n}\n")
