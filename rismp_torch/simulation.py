"""The simulator, the scoring and the sweeps of the ``rismp`` command, as plain functions."""

import tempfile
from collections.abc import Iterable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from rismp_torch.errors import InputError
from rismp_torch.layers.paths.geometry import report_paths
from rismp_torch.numerics.batches import join_frames, map_frames, take_frames
from rismp_torch.numerics.devices import resolve_device
from rismp_torch.numerics.memory import require_memory
from rismp_torch.problem.estimate import Estimate
from rismp_torch.problem.inputs import as_tensor
from rismp_torch.problem.solution import FoundPaths
from rismp_torch.problem.surface import arguments_of
from rismp_torch.receivers.registry import RECEIVERS
from rismp_torch.results.plots import make_figure
from rismp_torch.results.report import write_report
from rismp_torch.results.statistics import FIGURES, summarise
from rismp_torch.results.table import Results, read_results
from rismp_torch.results.trials import trial_rows
from rismp_torch.scenario.truth import Truth
from rismp_torch.scoring.contenders import REFERENCES
from rismp_torch.scoring.methods import as_arrays, as_guess, remember
from rismp_torch.scoring.metrics import Guess
from rismp_torch.sweeps.compose import composer
from rismp_torch.sweeps.experiment import Experiment
from rismp_torch.sweeps.job import Reporter
from rismp_torch.sweeps.replay import replay_trial
from rismp_torch.sweeps.resources import Machine
from rismp_torch.sweeps.settings import Plot, Settings
from rismp_torch.sweeps.sweep import Sweep


@dataclass(frozen=True, repr=False)
class Simulation:
    """Simulated frames. The truth is in double precision, with the B trials first.

    Over a band, all but ``phases`` and ``noise_var`` have an axis of subcarriers next.

    Attributes:
        observed: what a receiver may see, as keyword arguments of `estimate`.
        y, x, phases: (B, K, T), (B, M, T) and (B, P, N).
        h_r, h_b, h_d: (B, K, N), (B, N, M), and the direct path (B, K, M) or None.
        h_eff: Hr Φ Hb plus the direct path: (B, K, M), or (B, P, K, M) for P > 1.
        noise_var: N0, (B,).
    """

    observed: dict[str, Any]
    y: Tensor
    x: Tensor
    phases: Tensor
    h_r: Tensor
    h_b: Tensor
    h_d: Tensor | None
    h_eff: Tensor
    noise_var: Tensor
    _truth: Truth = field(kw_only=True)
    _experiment: Experiment = field(kw_only=True)

    @property
    def cascade(self) -> Tensor:
        """``h_r[k, n] * h_b[n, m]``, (B, K, N, M), formed on each use."""
        return self.h_r[..., None] * self.h_b[..., None, :, :]

    @property
    def paths(self) -> FoundPaths | None:
        """The true paths, laid out as in an `Estimate`; None if the channel is not made of paths."""
        if not (rays := list(filter(None, map(self._experiment.scenario.rays, self._truth.trials)))):
            return None
        system = self._experiment.settings.system
        band = self._truth.band.subcarriers if self._truth.band and len(self._truth.band) > 1 else ()
        hops = list(zip(*(trial.over(band, system.subcarrier_spacing) for trial in rays), strict=True))
        still = self.y.real.new_zeros(len(rays[0].ris_shape), device="cpu")
        h_r, h_b = (hop[0][1].moved(join_frames([paths for paths, _ in hop]), still) for hop in hops)
        found = report_paths(
            h_r, map_frames(lambda values: values.unflatten(0, (len(rays), -1)), h_b), (hops[0][0][1], hops[1][0][1])
        )
        return found if rays[0].distances is None else replace(found, h_r_curvatures=None, h_b_curvatures=None)

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, index: int | slice | Sequence[int] | Tensor) -> "Simulation":
        """Return some of the trials: by a number, a slice, a list or a mask. They keep the axis of trials."""
        index = index.tolist() if isinstance(index, Tensor) else index
        if not (frames := np.atleast_1d(np.arange(len(self))[index]).tolist()):
            raise IndexError(f"{index} picks none of the {len(self)} trials")
        truth = replace(take_frames(self._truth, frames), trials=[self._truth.trials[frame] for frame in frames])
        return as_simulation(self._experiment, truth)

    def score(self, found: Estimate | Mapping[str, Any]) -> dict[str, Any]:
        """Return `score` for these frames."""
        return score(self, found)

    def __repr__(self) -> str:
        return f"Simulation({len(self.y)} trials, {self._experiment.sizes})"


def as_simulation(experiment: Experiment, truth: Truth) -> Simulation:
    """Return the trials of ``truth`` as a caller sees them."""
    observed = arguments_of(experiment.frames(truth)) | experiment.told() | experiment.converter(truth)
    observed |= truth.behind_combiners()
    arrays: dict[str, Any] = {name: getattr(truth, name) for name in ("y", "x", "h_r", "h_b", "h_d")} | {
        "h_eff": truth.h_eff.squeeze(1)
    }
    arrays = {name: None if value is None else truth.unfolded(name, value) for name, value in arrays.items()}
    return Simulation(
        observed,
        **arrays | {"y": observed["y"] if truth.combiners is not None else arrays["y"]},
        phases=truth.phases,
        noise_var=truth.noise_var.flatten(),
        _truth=truth,
        _experiment=experiment,
    )


def simulate(*, config_dir: str | Path | None = None, symbols: Any = None, **keys: Any) -> Simulation:
    """Draw the frames that ``rismp`` draws for the same keys.

    Args:
        keys: the command's. A section takes a dict, as in ``system=dict(users=4)``. A group takes the name of an
            option, or a dict with a ``name``. Of a preset, only the keys that it does not sweep apply.
        config_dir: a folder of your own options and presets, as for ``--config-dir``.
        symbols: your own, for the data slots (..., M, T − Tp) or for all slots (..., M, T). They broadcast over the
            trials and any subcarriers. ``signal`` still says what a receiver is told of them.

    Raises:
        InputError: for a setting that cannot be used, or more trials than fit in memory.
    """
    with composer(config_dir) as compose:
        experiment = Experiment(Settings.checked(compose.keyword_point(keys).asked()))
    trials = range(experiment.settings.trials)
    device = resolve_device(experiment.settings.device)
    require_memory(len(trials) * experiment.trial_bytes() // 4, f"{len(trials)} trials with {experiment.sizes}", device)
    own = None if symbols is None else as_tensor("symbols", symbols, device)
    return as_simulation(experiment, experiment.scenario.draw(trials, device, own))


def state_evolution(*, config_dir: str | Path | None = None, **keys: Any) -> dict[str, np.ndarray]:
    """Predict the errors of message passing with one setting, without running any trial.

    Args:
        keys: as for `simulate`, and so is ``config_dir``.

    Returns:
        ``nmse_x_db``, ``nmse_hb_db``, ``nmse_hr_db`` and ``nmse_cascade_db`` after each iteration, where they apply.

    Raises:
        InputError: for a link other than the paper's: independent entries, one setting and known rows.
    """
    with composer(config_dir) as compose:
        settings = Settings.checked(compose.keyword_point(keys | {"algorithm": "state_evolution"}).asked())
    return {f"{name}_db": 10 * np.log10(errors) for name, errors in Experiment(settings).contender.curves.items()}


def score(frames: Simulation, found: Estimate | Mapping[str, Any]) -> dict[str, Any]:
    """Return the figures of ``found`` over all ``frames``, by the columns of results.csv; None if one does not apply.

    Args:
        frames: what `simulate` returned, or some of its trials.
        found: an `Estimate`, or a dict with any of x, llr, h_eff, h_r, h_b, h_d and cascade.

    Raises:
        InputError: if ``found`` is not an estimate of these frames.
    """
    if not isinstance(frames, Simulation) or not isinstance(found, Estimate | Mapping):
        raise InputError(
            f"score takes what simulate and estimate return, not {type(frames).__name__} and {type(found).__name__}"
        )
    band = frames._truth.band
    if isinstance(found, Mapping):
        guess = as_guess("the method", found, frames._truth, frames._experiment.signal)
    else:
        for name in ("x", "h_eff", "h_r"):
            if (ours := getattr(found, name)) is not None and ours.shape != (true := getattr(frames, name)).shape:
                raise InputError(
                    f"found.{name} has shape {tuple(ours.shape)}, but the frames' has {tuple(true.shape)}; score the "
                    f"estimate of all of frames.observed"
                )
        guess = Guess.of(
            found.mapped(lambda name, value: (value if band is None else band.fold(name, value)).to(frames.y.device))
        )
    figures = summarise(frames._experiment.figures(guess, frames._truth))
    return {"trials": len(frames.y)} | {name: figures.get(name) for name in FIGURES}


def load_trials(folder: str | Path) -> list[dict[str, Any]]:
    """Return a dict for each trial that is stored in or below ``folder``.

    It has its point's keys, its ``seed``, its index ``trial``, its ``job``'s folder, its ``status``, and its figures by
    the names of results.csv.
    """
    return trial_rows(read_results(Path(folder).expanduser()))


def replay(row: Mapping[str, Any], device: str = "auto") -> tuple[Simulation, Estimate | dict[str, Tensor]]:
    """Draw and receive again the trial of a ``row`` from `load_trials`.

    Returns:
        Its frame, as a batch of one, and its `Estimate`. A reference or a user's function gives a dict of arrays.

    Raises:
        InputError: if the code or the files that the trial depends on have changed.
    """
    try:
        folder, trial = Path(row["job"]), int(row["trial"])
    except (KeyError, TypeError, ValueError, IndexError):
        raise InputError("replay takes one row of load_trials, which has a job and a trial") from None
    found = replay_trial(folder, trial, device)
    frames = as_simulation(found.experiment, found.truth)
    guess = found.guess
    if guess.source is not None and guess.x is not None:
        return frames, guess.source.mapped(found.truth.unfolded)
    return frames, as_arrays(guess, found.truth)


def _by_name(swept: Mapping[str, Any], keys: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return ``swept`` and ``keys`` with a name in place of each ``algorithm`` that is given as an object."""
    taken: dict[str, Any] = dict.fromkeys(("auto", "unrolled", *RECEIVERS, *REFERENCES))

    def named(value: Any) -> Any:
        if isinstance(value, Mapping) and "name" in value:
            return {**value, "name": named(value["name"])}
        if callable(value):
            taken[name := remember(value, taken)] = value
            return name
        return value

    swept, keys = dict(swept), dict(keys)
    for key in ("algorithm", "algorithm.name"):
        if isinstance(swept.get(key), Iterable) and not isinstance(swept[key], str | Mapping):
            swept[key] = list(map(named, swept[key]))
        if key in keys:
            keys[key] = named(keys[key])
    return swept, keys


class Rows(list[dict[str, Any]]):
    """A sweep's rows, as in results.csv: a list of dicts, which ``pandas.DataFrame`` takes as it is."""

    def __init__(self, rows: Iterable[dict[str, Any]] = (), results: Results | None = None) -> None:
        super().__init__(rows)
        self._results = results

    def figure(
        self,
        x: str | None = None,
        y: str | Sequence[str] | None = None,
        title: str | None = None,
        columns: int | None = None,
        math: bool | None = None,
        kind: str | None = None,
    ) -> Figure:
        """Return the sweep's matplotlib figure. The arguments are the ``plot`` keys."""
        if self._results is None or not self:
            raise InputError("only the rows that sweep returns have a figure; call figure() on sweep's own result")
        plot = Plot.checked({"x": x, "y": y, "title": title, "columns": columns, "math": math, "kind": kind}, "plot.")
        return make_figure(replace(self._results, rows=list(self)), **plot.model_dump())


def sweep(
    swept: Mapping[str, Iterable[Any]] | None = None,
    *,
    folder: str | Path | None = None,
    config_dir: str | Path | None = None,
    **keys: Any,
) -> Rows:
    """Run every combination of the ``swept`` values, as ``rismp -m`` does, and return their rows in that order.

    Args:
        swept: the values of each dotted key, as in ``{"snr_db": [0, 10], "system.pilots": [50, 100]}``. An
            ``algorithm`` may also be your own function, module or `Receiver`.
        folder: where to store, resume and report, as ``hydra.sweep.dir``. None keeps nothing.
        config_dir: as for `simulate`.
        keys: as for `simulate`. A preset also sweeps its own keys.

    Raises:
        InputError: for a setting that cannot be used, before any point runs. If a point fails while it runs, its
            error is raised once the others are done.
    """
    if swept is not None and not isinstance(swept, Mapping):
        raise InputError(f"sweep takes a dict of the values of each key, such as {{'snr_db': [0, 10]}}, not {swept!r}")
    with composer(config_dir) as compose:
        points, names = compose.keyword_sweep(*_by_name(swept or {}, keys))
    with tempfile.TemporaryDirectory() if folder is None else nullcontext(str(folder)) as place:
        plan = Sweep(points, names, Path(place), Machine(1, torch.get_num_threads()), Reporter())
        for setup in plan.setups:
            for limit in setup.limits:
                plan.reporter.warn(limit)
        failures = [plan.run(point.values) for point in points]
        results = read_results(plan.folder, nested=False)
        if folder is not None:
            write_report(results, plan.folder, afresh=False)
    if failure := next(filter(None, failures), None):
        raise failure
    # Pooled seeds share a row.
    rows = {id(row): row for row in (results.row_of[job.name] for job in plan.jobs)}
    return Rows(rows.values(), replace(results, jobs=plan.jobs))
