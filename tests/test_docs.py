"""The manual's examples, page by page and in order. ``python`` and ``sh`` blocks run; other blocks do not."""

import importlib
import inspect
import re
import shlex
from pathlib import Path

import nbformat
import pytest
import torch
import yaml
from nbclient import NotebookClient

from rismp_torch import estimate, simulate
from scripts.features_table import table
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), ROOT / "experiments" / "README.md"]


def blocks(page):
    return re.findall(r"^```(python|sh|yaml)\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def shortened(words):
    """Keep a simulation to one trial, a sweep to one SNR, and a preset to one receiver."""
    quick = ["algorithm=ls"] * any(word.startswith("experiment=") and word != "experiment=mine" for word in words)
    is_sweep = any(word.startswith(("snr_db=", "experiment=")) for word in words)
    return [
        *words,
        "trials=1",
        "log.curve_trials=0",
        *quick,
        *["power_dbm=20" if "experiment=protocols" in words else "snr_db=20"] * is_sweep,
    ]


@pytest.mark.parametrize("page", [page for page in PAGES if page.exists() and blocks(page)], ids=lambda page: page.name)
@pytest.mark.slow
def test_examples_run(page, cli, monkeypatch):
    if page.name in ("rates.md", "captures.md"):
        pytest.importorskip("sionna")
    monkeypatch.syspath_prepend(Path.cwd())
    names = {}
    for language, code in blocks(page):
        if named := re.search(r"^# (\S+\.(?:py|yaml))$", code, re.MULTILINE):
            Path(named[1]).parent.mkdir(exist_ok=True)
            Path(named[1]).write_text(code, encoding="utf-8")
        elif language == "python":
            exec(compile(code, str(page), "exec"), names)
        elif language == "sh":
            for words in filter(
                None, (shlex.split(line, comments=True) for line in code.replace("\\\n", " ").splitlines())
            ):
                ending = cli(*(shortened(words) if words[0] == "rismp" else words))
                assert ending.code == 0, (words, ending.err)


def test_the_table_of_features_is_the_receivers_own():
    assert table() in (ROOT / "docs" / "configuration.md").read_text(encoding="utf-8")


def leaves(config, prefix=""):
    for key, value in config.items():
        if key not in ("defaults", "hydra", "name"):
            yield from leaves(value, f"{prefix}{key}.") if isinstance(value, dict) else [(prefix + key, value)]


def keys_of(*patterns):
    files = [path for pattern in patterns for path in sorted((ROOT / "conf").glob(pattern))]
    return dict(leaf for path in files for leaf in leaves(yaml.safe_load(path.read_text(encoding="utf-8"))))


def test_the_table_of_keys_has_the_commands_defaults():
    expected = keys_of("config.yaml", "scenario.yaml")
    for channel in ("sparse", "geometric", "rayleigh"):
        expected |= {f"channel.{key}": value for key, value in keys_of(f"channel/{channel}.yaml").items()}
    page = (ROOT / "docs" / "configuration.md").read_text(encoding="utf-8")
    rows = re.findall(
        r"^\| (`.*?) \| (.*?) \|", page[page.index("## Keys") : page.index("## Algorithms")], re.MULTILINE
    )
    assert len(rows) > 30
    for cell, defaults in rows:
        first, *others = re.findall(r"`(.*?)`", cell)
        keys = [first, *(first.split(".")[0] + key if key[0] == "." else key for key in others)]
        values = yaml.safe_load(f"[{defaults}]")
        assert [expected[key] for key in keys] == (values * len(keys) if len(values) == 1 else values), cell


def test_the_manual_names_every_key_and_every_algorithm():
    manual = " ".join(page.read_text(encoding="utf-8") for page in PAGES)
    words = set(re.findall(r"\w+", " ".join(re.findall(r"`(.*?)`", manual))))
    names = [key.split(".")[-1] for key in keys_of("*.yaml", "channel/*.yaml", "algorithm/*.yaml")]
    names += [path.stem for path in (ROOT / "conf").glob("algorithm/*.yaml")]
    assert not set(names) - words


def test_the_table_of_arguments_is_estimates_own():
    page = (ROOT / "docs" / "python.md").read_text(encoding="utf-8")
    cells = re.findall(r"^\| (`.*?) \|", page[page.index("## `estimate`") : page.index("## Symbols")], re.MULTILINE)
    assert set(re.findall(r"\w+", " ".join(cells))) == set(inspect.signature(estimate).parameters)


def test_the_manuals_model_takes_a_mask_an_impairment_and_a_decoder(tmp_path, monkeypatch):
    (code,) = (code for _, code in blocks(ROOT / "docs" / "extending.md") if code.startswith("# my_model.py"))
    assert len(code.splitlines()) < 60
    (tmp_path / "manuals_model.py").write_text(code, encoding="utf-8")
    monkeypatch.syspath_prepend(tmp_path)
    system = {"antennas": 8, "elements": 8, "users": 2, "phase_blocks": 16, "block_pilots": 2, "block_slots": 8}
    frames = simulate(channel="rayleigh", signal="qpsk", system=system, radio={"dc_offset_db": 0}, snr_db=25, trials=2)
    valid, calls = torch.arange(128) % 19 != 5, []
    given = frames.observed | {"y": frames.y.masked_fill(~valid, torch.nan), "valid": valid}
    given |= {"algorithm": importlib.import_module("manuals_model").RidgeReceiver()}
    found = estimate(**given, impairments=["dc_offset"], decoder=lambda llr: calls.append(1) or llr)
    assert calls
    assert frames.score(found)["nmse_eff_db"] < -25 < -15 < frames.score(estimate(**given))["nmse_eff_db"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target


@pytest.mark.parametrize("anew", [False, pytest.param(True, marks=pytest.mark.slow)], ids=["stored", "run"])
def test_the_notebook_shows_its_pictures_and_no_warning(anew, tmp_path):
    notebook = nbformat.read(ROOT / "examples" / "first_steps.ipynb", 4)
    if anew:
        NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert sum("image/png" in each.get("data", {}) for each in outputs) == 2
    assert not [each for each in outputs if each.get("name") == "stderr"]
