"""A pretend GPU: CPU data that claims another device, under CUDA's rules for mixing the two.

Registering the device changes the whole process, so this runs in one of its own: ``python -m tests.pretend_gpu PART``.
It prints, as JSON, what would have crashed on CUDA, and how often the host would have waited in each loop's steps.
"""

import json
import sys
import tempfile
import traceback
import warnings
from collections import Counter
from dataclasses import replace
from pathlib import Path

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("pretend")
torch.autograd.set_multithreading_enabled(False)
DEVICE = torch.device("pretend", 0)
CRASHES, WAITS, STEPS = set(), Counter(), Counter()
READS = {"_local_scalar_dense", "nonzero", "masked_select", "equal", "_unique2", "unique_dim", "_linalg_check_errors"}
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
TAKES_A_SCALAR = {"fill_", "masked_fill", "masked_fill_"}
running = []


def each_in(function, value):
    if type(value) in (list, tuple):
        return type(value)(each_in(function, item) for item in value)
    return function(value) if isinstance(value, torch.Tensor) else value


def crash(what):
    lines = [
        each for each in traceback.extract_stack() if "rismp_torch" in each.filename and "guard" not in each.filename
    ]
    CRASHES.add(f"{what} at {Path(lines[-1].filename).name}:{lines[-1].lineno}" if lines else what)


def wait():
    WAITS.update(running[-1:])


class OnDevice(torch.Tensor):
    """A tensor of the pretend device. ``host`` holds its values."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, host):
        layout = {"strides": host.stride(), "storage_offset": host.storage_offset(), "dtype": host.dtype}
        made = torch.Tensor._make_wrapper_subclass(cls, host.shape, device=DEVICE, **layout)
        torch._C._set_conj(made, host.is_conj())
        torch._C._set_neg(made, host.is_neg())
        made.host = host
        return made

    @classmethod
    def __torch_dispatch__(cls, operation, types, arguments=(), keywords=None):
        return dispatch(operation, arguments, keywords or {})

    def tolist(self):
        return self.cpu().resolve_conj().tolist()

    def numpy(self, force=False):
        if not force:
            crash("numpy()")
        return self.host.numpy(force=True)

    def new_tensor(self, values, dtype=None):
        return torch.tensor(values, dtype=dtype or self.dtype, device=DEVICE)

    def __deepcopy__(self, memo):
        return OnDevice(self.host.clone())

    def __getitem__(self, index):
        return super().__getitem__(as_tensors(index))

    def __setitem__(self, index, value):
        super().__setitem__(as_tensors(index), value if torch.is_tensor(value) else torch.tensor(value).to(self.dtype))


def as_tensors(index):
    """torch would build these on the device itself, which a device written in Python cannot do."""
    if isinstance(index, tuple):
        return tuple(as_tensors(each) for each in index)
    if not isinstance(index, list | range) and type(index).__name__ != "ndarray":
        return index
    return torch.tensor(index, dtype=None if len(index) else torch.long, device=DEVICE)


def judge(operation, arguments, keywords, tensors, arrives):
    name, on_host = operation.overloadpacket.__name__, [each for each in tensors if not isinstance(each, OnDevice)]
    if name in ("_to_copy", "copy_"):
        if (on_host or not arrives) and not keywords.get("non_blocking") and (tensors[-1].ndim or not arrives):
            wait()
    elif name in INDEXING:
        if any(not isinstance(each, OnDevice) and each.ndim for each in arguments[:3:2]):
            crash(f"{name} mixes devices")
        if any(each is not None and each.dtype == torch.bool for each in arguments[1]):
            wait()
    elif len(on_host) < len(tensors):
        takes_scalars = torch.Tag.pointwise in operation.tags or name in TAKES_A_SCALAR
        if any(each.ndim or not takes_scalars for each in on_host):
            crash(f"{name} mixes devices")
    if name == "bmm" and arguments[0].shape[2] == 1 and not arguments[0].is_complex():  # noqa: SIM102
        if not torch.backends.python_native.is_operation_disabled("bmm"):
            crash("a real outer product needs a compiler")
    if keywords.get("generator") is not None:
        crash("a generator of the host")
    if name == "_linalg_svd":
        crash("an SVD, which is not batched above 32 x 32")
    if name in READS:
        wait()


def dispatch(operation, arguments, keywords):
    tensors, target = [], keywords.get("device")
    each_in(tensors.append, [*arguments, *keywords.values()])
    wrappers = {id(each.host): each for each in tensors if isinstance(each, OnDevice)}
    arrives = bool(wrappers) if target is None else torch.device(target).type == DEVICE.type
    if not (wrappers or arrives):
        return operation(*arguments, **keywords)
    judge(operation, arguments, keywords, tensors, arrives)
    plain, values = each_in(lambda each: getattr(each, "host", each), [arguments, list(keywords.values())])
    keywords = dict(zip(keywords, values, strict=True)) | ({} if target is None else {"device": torch.device("cpu")})
    result = operation(*plain, **keywords)
    if not operation._schema.is_mutable:
        return each_in(OnDevice, result) if arrives else result
    if torch.Tag.inplace_view in operation.tags:
        with torch._C._DisableTorchDispatch():
            operation(*arguments)
    return each_in(lambda each: wrappers.get(id(each), each), result)


class Pretending(TorchDispatchMode):
    def __torch_dispatch__(self, operation, types, arguments=(), keywords=None):
        return dispatch(operation, arguments, keywords or {})


def through_the_host(make):
    def made(values, dtype=None, device=None, **keywords):
        if device is None and torch.is_tensor(values):
            return values.to(dtype or values.dtype)
        if device is None or torch.device(device).type != DEVICE.type:
            return make(values, dtype=dtype, device=device, **keywords)
        return (values if torch.is_tensor(values) else make(values, dtype=dtype)).to(device, dtype)

    return made


def watch_the_loop():
    """Cut every stage to three steps, and count the waits in the last, when nothing is done for the first time."""
    from rismp_torch.receivers import loop, stepping

    def step(batch, stage, iteration, renews):
        running.append(getattr(stage.step, "__qualname__", "step") if iteration == 2 else "")
        STEPS[running[-1]] += 1
        try:
            return one_step(batch, stage, iteration, renews)
        finally:
            running.pop()

    def iterate(stage, *rest):
        return whole_stage(replace(stage, max_iterations=min(stage.max_iterations, 3)), *rest)

    one_step, stepping.PlainBatch.step = stepping.PlainBatch.step, step
    whole_stage, loop._iterate = loop._iterate, iterate


def tiny(values):
    """Return a preset's point at a size that the pretend device can run."""
    system = values.setdefault("system", {})
    if system.get("ris_shape") and values["channel"]["name"] != "placed":
        system |= {"ris_shape": [4, 4], "bs_shape": [2, 2], "phase_blocks": 8}
        system |= {"subcarriers": 4} if system.get("subcarriers") else {}
    elif system.get("antennas") in (None, 500) and values["channel"]["name"] in ("sparse", "geometric"):
        system |= {"antennas": 24, "elements": 8, "users": 4, "slots": 24, "pilots": 8, "known_rows": 8}
    if values.get("components", 1) > 1:
        values["components"] = 2
    return values


def presets():
    from rismp_torch.beamforming import search
    from rismp_torch.scenario.coding import Codebook
    from rismp_torch.sweeps.compose import composer
    from rismp_torch.sweeps.experiment import Experiment
    from rismp_torch.sweeps.settings import Settings

    # Sionna knows CUDA and the CPU alone.
    codec = Codebook._codec
    Codebook._codec = lambda *given: [lambda x, run=run: run(x.cpu()).to(x.device) for run in codec(*given)]
    search._ROUNDS, seen = ((search.STARTS, 2), (2, 1)), set()
    for preset in sorted((Path(__file__).parents[1] / "conf" / "experiment").glob("*.yaml")):
        with composer() as compose:
            points, _ = compose.keyword_sweep({}, {"experiment": preset.stem})
        # The last point of each receiver on each channel, and of each preset.
        for point in [points[-1], *points[::-1]]:
            kind = point.values["algorithm"]["name"], point.values["channel"]["name"]
            if (kind not in seen or point is points[-1]) and (preset, kind) not in seen:
                seen |= {kind, (preset, kind)}
                if kind[0] != "three_phase" or point.values["system"]["protocol"] == "three_phase":
                    Experiment(Settings.checked(tiny(point.asked()))).run([0, 1], DEVICE)
                else:
                    seen -= {kind, (preset, kind)}


def training():
    from rismp_torch.sweeps import training

    training.resolve_device = lambda _: DEVICE
    one_setting = {"antennas": 24, "elements": 8, "users": 4, "slots": 24, "pilots": 8, "known_rows": 8}
    schedule = {"antennas": 4, "elements": 4, "users": 2, "phase_blocks": 6, "block_pilots": 2, "block_slots": 4}
    schedule |= {"known_rows": 0}
    for name, system in (*((each, one_setting) for each in ("bamp", "butamp", "bvamp")), ("scheduled_em", schedule)):
        values = {"algorithm": {"name": name}, "system": system, "channel": {"name": "rayleigh"}, "iterations": 2}
        with tempfile.TemporaryDirectory() as folder:
            trainer = training.Trainer(values | {"output": f"{folder}/weights.pt"})
            trainer._take_step()
        assert any(each.grad is not None for each in trainer.model.parameters())


def design():
    from rismp_torch import design_phases

    hops = torch.randn(2, 1, 4, 4, dtype=torch.complex64, generator=torch.Generator().manual_seed(0)).to(DEVICE)
    for options in ({}, {"link": "downlink", "bits": 1}, {"groups": 2}):
        assert design_phases(h_r=hops[0], h_b=hops[1], noise_var=1, **options).phases.device == DEVICE


def faults():
    """What the device must catch."""
    here = torch.ones(2, 2, 1, device=DEVICE)
    _ = here / torch.ones(1), here @ here.mT, here * torch.tensor(2.0)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    torch.tensor, torch.as_tensor = through_the_host(torch.tensor), through_the_host(torch.as_tensor)
    watch_the_loop()
    with Pretending():
        {"presets": presets, "training": training, "design": design, "faults": faults}[sys.argv[1]]()
    print(
        json.dumps({"crashes": sorted(CRASHES), "waits": {name: WAITS[name] / STEPS[name] for name in STEPS if name}})
    )
