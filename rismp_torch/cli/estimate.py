"""``rismp-estimate``: recover the frames in a file."""

import math
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
from omegaconf import DictConfig

from rismp_torch.api import estimate
from rismp_torch.beamforming.design import design_phases
from rismp_torch.cli.common import one_line_errors, say, start
from rismp_torch.errors import InputError
from rismp_torch.files.arrays import OUTPUT_SUFFIXES, ArrayFile, save_arrays, split_source
from rismp_torch.files.frames import ARRAYS, MASKS, STATISTICS, SURFACE, from_zero, read_frames, read_statistics
from rismp_torch.files.recordings import by_subcarrier, read_recording
from rismp_torch.numerics.devices import device_name, resolve_device
from rismp_torch.problem.capture import without_invalid
from rismp_torch.problem.estimate import Estimate
from rismp_torch.problem.inputs import as_tensor
from rismp_torch.problem.solution import Status
from rismp_torch.problem.statistics import Statistics
from rismp_torch.problem.surface import Surface
from rismp_torch.receivers.registry import make_receiver
from rismp_torch.results.statistics import decibels
from rismp_torch.scenario.validation import Count, Group, Number, Whole
from rismp_torch.scoring.goals import Goal
from rismp_torch.sweeps.compose import plain
from rismp_torch.sweeps.settings import Signal


class Axes(Group):
    """The order of an array's axes in the file, where it is not `estimate`'s."""

    y: str | None = None
    pilots: str | None = None
    phases: str | None = None
    known_rows: str | None = None
    combiners: str | None = None


class Recording(Group):
    """A SigMF recording or a raw file that holds y, with one channel for each antenna and one sample for each slot."""

    file: str | None = None
    start: Whole | None = None
    slots: Count | None = None
    name: str | None = None
    datatype: str | None = None
    channels: Count | None = None
    order: Literal["fk", "kf"] | None = None


class EstimateSettings(Group):
    """Everything that ``rismp-estimate`` takes. What is set here wins over the file."""

    input: str | None = None
    output: str | None = None
    statistics: str | None = None
    variables: dict[str, str | None] | None = None
    axes: Axes = Axes()
    first_slot: Literal[0, 1] | None = None
    recording: Recording = Recording()
    algorithm: dict[str, Any] | None = None
    noise_var: Number | None = None
    density: Any = None
    signal: Signal | None = None
    prior: str | None = None
    direct_path: bool | None = None
    ris_shape: Any = None
    bs_shape: Any = None
    subcarriers: list[int] | None = None
    pilot_subcarriers: list[int] | None = None
    doppler: Number | list[Number] | Literal["auto"] | None = None
    impairments: str | list[str] | None = None
    adc: tuple[Count, Number] | None = None
    design: Goal = Goal()
    precision: str = "complex64"
    device: str = "auto"


def _check_output(output: Path, source: Path) -> None:
    if output.resolve().exists() and output.resolve().samefile(source):
        raise InputError(f"output={output} is the input file, which is never overwritten; choose another name")
    if output.suffix.lower() not in OUTPUT_SUFFIXES:
        raise InputError(f"output must end in {' or '.join(OUTPUT_SUFFIXES)}, not {output.name!r}")
    if output.is_dir():
        raise InputError(f"output={output} is a folder, not a file")


def _overrides(settings: EstimateSettings) -> dict[str, Any]:
    """Return those settings that are arguments of `estimate` as they stand."""
    for_reading = {"input", "statistics", "doppler", "variables", "axes", "first_slot", "recording"}
    given = settings.model_dump(exclude=for_reading | {"output", "device", "design"}, exclude_none=True)
    if settings.signal is not None:
        given["signal"] = settings.signal.name
    if options := given.pop("algorithm", None):
        name = str(options.pop("name", "auto"))
        given["algorithm"] = make_receiver(name, options) if options else name
    return given


def _kind_of(surface: Surface) -> dict[str, Any]:
    """Return `design_phases`' arguments for a surface like this one."""
    groups = 1 if surface.matrices is None else surface.blocks().shape[-1]
    return {"groups": groups, "coupling": surface.coupling, "behind": surface.behind}


def _that_fits(readings: list[np.ndarray], arguments: dict[str, Any]) -> np.ndarray:
    """Return the one reading of ``pilot_slots`` that explains y far better than the other."""
    if len(readings) == 1:
        return readings[0]
    plain: dict[str, Any] = arguments | {"algorithm": "auto", "impairments": "none", "noise_var": None}
    plain.pop("pilot_slots", None)
    with warnings.catch_warnings(action="ignore"):
        fits = [estimate(**plain, pilot_slots=slots) for slots in readings]
    left_from_0, left_from_1 = (
        fit.noise_var.double().mul(fit.residual.clamp_min(1)).log().mean().item() for fit in fits
    )
    if abs(left_from_0 - left_from_1) < math.log(2):
        raise InputError(
            "pilot_slots may count from 0 or from 1, and y fits both or neither; set first_slot=0 or first_slot=1"
        )
    say(f"pilot_slots is taken to count from {int(left_from_1 < left_from_0)}, which alone fits y")
    return readings[left_from_1 < left_from_0]


def _summarise(found: Estimate) -> None:
    count = found.status.numel()
    print(
        f"{count} frame{'s' * (count > 1)}: {found.iterations.double().mean():.1f} iterations, residual "
        f"{found.residual.mean():.2f} times the noise"
    )
    if found.h_r_var is not None:
        print(
            f"Predicted NMSE of the cascaded channel: {decibels(found.predicted_nmse('cascade').mean().item()):.1f} dB"
        )
    for name, frames in (found.fitted or {}).items():
        print(f"Fitted {name} in {int(frames.sum())} of {count}")
    for status in Status:
        if status != Status.CONVERGED and (failed := int((found.status == status).sum())):
            say(
                f"warning: {failed} of {count} frames ended with status {status.value}, "
                f"{status.name.lower().replace('_', ' ')}; the output's array status says which"
            )


@one_line_errors()
def _task(config: DictConfig) -> None:
    settings = EstimateSettings.checked(plain(config))
    if settings.input is None or settings.output is None:
        raise InputError(
            f"{'input' if settings.input is None else 'output'} is missing; use rismp-estimate input=frame.mat "
            f"output=estimate.npz"
        )
    settings.design.check("design")
    names = {key: name for key, name in (settings.variables or {}).items() if name is not None}
    if unknown := set(names) - {*ARRAYS, *MASKS, *STATISTICS, *SURFACE}:
        raise InputError(f"unknown key variables.{min(unknown)}")
    device = resolve_device(settings.device)
    output = Path(settings.output).expanduser()
    path, struct = split_source(settings.input)
    file = ArrayFile(path)
    _check_output(output, file.path)
    source = settings.recording
    given, recorded = {}, None
    if source.file is not None:
        given["y"], recorded = read_recording(source.file, **source.model_dump(exclude={"file", "order"}))
    given |= {} if settings.subcarriers is None else {"subcarriers": np.array(settings.subcarriers)}
    arguments, unused = read_frames(file, struct, names, settings.axes.model_dump(exclude_none=True), given)
    if recorded is not None:
        subcarriers = arguments.get("subcarriers")
        arguments["y"], recorded = (by_subcarrier(array, subcarriers, source.order) for array in (given["y"], recorded))
    if settings.statistics is not None:
        path, struct = split_source(settings.statistics)
        file = ArrayFile(path)
        _check_output(output, file.path)
    statistics, used = read_statistics(file, struct, names)
    if statistics is not None:
        arguments["statistics"] = statistics
        unused = [name for name in unused if name not in used]
    elif settings.statistics is not None:
        raise InputError(f"statistics={settings.statistics} has none of {', '.join(STATISTICS)}: {file.contents()}")
    if settings.doppler is not None:
        arguments["statistics"] = replace(statistics or Statistics(), doppler=settings.doppler)
    if recorded is not None and not recorded.all():
        lost = (~recorded).reshape(-1, recorded.shape[-1]).any(0).sum()
        say(f"warning: {lost} slots fall into gaps of the recording, and are left out")
        arguments["valid"] = recorded * arguments.get("valid", True)
    arguments["y"] = as_tensor("y", without_invalid(arguments["y"], arguments.get("valid")), device)
    if "pilot_slots" in arguments:
        readings = from_zero(
            arguments, settings.first_slot, Path(split_source(settings.input)[0]).suffix.lower() == ".mat"
        )
        arguments["pilot_slots"] = _that_fits(readings, arguments | _overrides(settings))
    found = estimate(**arguments | _overrides(settings))
    arrays: dict[str, Any] = dict.fromkeys(vars(found)) | {
        name.replace(".", "_"): values for name, values in found.arrays().items()
    }
    if found.h_r is not None:
        arrays["predicted_nmse_cascade"] = found.predicted_nmse("cascade")
    try:
        if settings.design.link is not None:
            hops = {name: arrays[name] for name in ("h_r", "h_b", "h_d", "noise_var")}
            surface = settings.design.surface("design", 0 if found.h_r is None else found.h_r.shape[-1])
            if "impairments_states" in arrays and not (surface["bits"] or surface["coefficients"]):
                surface["coefficients"] = arrays["impairments_states"][..., None, :]
            if isinstance(arguments["phases"], Surface):
                surface |= _kind_of(arguments["phases"])
            goal = settings.design.model_dump(include={"link", "weights"})
            design = design_phases(**hops, **surface, **goal, wideband="subcarriers" in arguments)
            arrays |= {f"design_{name}": value for name, value in vars(design).items() if name != "surface"}
            arrays |= {f"design_{name}": getattr(design.surface, name, None) for name in ("matrices", "transmitted")}
            print(f"Designed phases for {design.rate.mean():.2f} bits a slot on the estimated channel")
    finally:
        # A design that is refused must not cost the estimate.
        save_arrays(
            output, {name: value.resolve_conj().cpu().numpy() for name, value in arrays.items() if value is not None}
        )
    print(f"Ran on {device_name(device)}")
    print(f"Read {', '.join(arguments)}" + (f"; did not use {', '.join(unused)}" if unused else ""))
    _summarise(found)
    print(f"Wrote {output}")


def main() -> None:
    """Run the command."""
    with one_line_errors():
        start("estimate", _task)
