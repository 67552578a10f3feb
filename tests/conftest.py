import gc
import sys
from dataclasses import dataclass

import pytest
import torch
from hypothesis import settings

from rismp_torch.cli import check, estimate, replay, report, run, train

torch.set_num_threads(1)
gc.set_threshold(200_000)  # Or Python spends much of the run looking for garbage among the libraries' objects.
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

COMMANDS = {
    "rismp": run.main,
    "rismp-estimate": estimate.main,
    "rismp-report": report.main,
    "rismp-replay": replay.main,
    "rismp-check": check.main,
    "rismp-train": train.main,
}


@dataclass
class Ending:
    code: int
    out: str
    err: str

    def refused(self, *words):
        """Check that the command failed with one line that holds all the words."""
        assert self.code != 0
        assert len(self.err.strip().splitlines()) == 1, self.err
        for word in words:
            assert word in self.err


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Run a command in this process, from an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HYDRA_FULL_ERROR", "0")

    def call(name, *arguments):
        capsys.readouterr()
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        code, message = 0, ""
        try:
            COMMANDS[name]()
        except SystemExit as ending:
            code, message = (1, ending.code) if isinstance(ending.code, str) else (ending.code, "")
        out, err = capsys.readouterr()
        return Ending(code, out, err + message)

    return call


@pytest.fixture(autouse=True)
def _save_figures_only_where_wanted(request, monkeypatch):
    """Rendering a figure takes longer than most sweeps here."""
    if not request.node.get_closest_marker("figures"):
        monkeypatch.setattr("rismp_torch.results.report.save_figure", lambda figure, stem: None)
        monkeypatch.setattr("rismp_torch.results.board._picture", lambda figure: None)
