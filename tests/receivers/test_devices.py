"""What can be checked of a GPU's needs without one, and what runs where there is one."""

import itertools
import json
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.overrides import TorchFunctionMode

from rismp_torch import estimate, simulate
from rismp_torch.beamforming import powers, search, states
from rismp_torch.beamforming.link import check_link
from rismp_torch.numerics import probes, waves
from rismp_torch.numerics.batches import map_frames
from rismp_torch.problem.normalise import normalise
from rismp_torch.receivers import Control
from rismp_torch.receivers.paper.row_training import TrainingBiGAMP
from rismp_torch.results.statistics import summarise
from rismp_torch.sweeps.resources import Machine
from rismp_torch.sweeps.runner import Plan, Runner
from tests.support import CPU, RECEIVERS, SMALL, TINY, experiment

BLOCKS = TINY | {"users": 2, "phase_blocks": 4, "known_rows": 0}
SHAPED = BLOCKS | {"ris_shape": (2, 4), "bs_shape": (4, 6)}
CASES = [
    *((name, TINY, "gaussian", {}) for name in RECEIVERS),
    *((name, TINY | {"pilots": 4}, "16qam", {"learn": True, "prior": "mixture"}) for name in ("bvamp", "butamp")),
    ("bvamp", TINY, "qpsk", {"learn": True, "rows": {"source": "parafac", "slots": 8}}),
    ("scheduled_em", BLOCKS | {"direct_path_db": 0}, "qpsk", {}),
    ("scheduled_em", BLOCKS | {"elements": 3, "direct_path_db": 0}, "qpsk", {}),
    ("scheduled_em", BLOCKS, "16qam", {}),
    ("scheduled_em", BLOCKS | {"elements": 3}, "qpsk", {}),
    ("path_em", SHAPED | {"direct_path_db": 0}, "qpsk", {"learn": True, "options": {"restarts": 1}}),
    (
        "path_em",
        SHAPED | {"bs_shape": None, "known_rows": 2, "users": 1, "subcarriers": 4, "pilot_comb": 2},
        "16qam",
        {"options": {"restarts": 0}, "channel": {"name": "multipath"}},
    ),
    ("omp", SHAPED, "qpsk", {"options": {"max_atoms": 2}}),
    ("ds_omp", SHAPED, "qpsk", {"options": {"common_paths": 1}}),
    ("training", BLOCKS | {"pilots": 16}, "gaussian", {}),
]


def prepared(name, system, signal, settings):
    point = experiment("auto" if name == "training" else name, system, signal, impairments="none", **settings)
    problem = normalise(point.observe(point.scenario.draw([0, 1], CPU)))
    return TrainingBiGAMP() if name == "training" else point.contender.receiver, problem


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_every_step_runs_on_the_fake_meta_device(case, monkeypatch):
    monkeypatch.setattr(waves, "_grid", waves._grid.__wrapped__)  # Fake tensors must not be kept.
    monkeypatch.setattr(probes, "_drawn", probes._drawn.__wrapped__)
    receiver, problem = prepared(*case)
    iterations = (0,) if case[0] == "path_em" else (0, 3)
    with FakeTensorMode():
        problem = map_frames(lambda each: torch.empty(each.shape, dtype=each.dtype, device="meta"), problem)
        state, one = None, torch.ones_like(problem.noise_var)
        for stage in receiver.stages(problem):
            state = stage.enter(problem, state)
            for iteration in iterations:
                state = stage.step(problem, state, Control(iteration, one, one))
        x = receiver.solution(problem, state).x.mean
    assert (x.device.type, x.shape) == ("meta", (2, problem.pilots.shape[1], problem.y.shape[2]))


class HostReads(TorchFunctionMode):
    count = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        reads = ("item", "tolist", "numpy", "cpu", "nonzero", "equal", "__bool__", "__int__", "__float__", "__index__")
        self.count += getattr(function, "__name__", "") in reads
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize("case", [case for case in CASES if case[0] not in ("ls", "omp", "ds_omp")])
def test_one_host_read_per_iteration(case, monkeypatch):
    receiver, problem = prepared(*case)
    for name, module in list(sys.modules.items()):
        if name.startswith("rismp_torch.") and "reads_are_free" in vars(module):
            monkeypatch.setattr(module, "reads_are_free", lambda _: False)
    counts = []
    with HostReads() as reads:
        receiver(problem, lambda progress: counts.append(reads.count))
    assert len(counts) > 3
    # Only where a stage or a rival model begins does the host look at more.
    assert sum(after - before > 1 for before, after in itertools.pairwise(counts)) <= 3
    has_rivals = case[0] in ("scheduled_em", "path_em") or case[2] != "gaussian"
    assert counts[-1] - len(counts) <= (24 if has_rivals else {"bvamp": 3, "bamp": 7, "butamp": 7}.get(case[0], 0))


@pytest.mark.parametrize(
    "error",
    [torch.OutOfMemoryError(), RuntimeError("CUDA error: out of memory"), RuntimeError("CUBLAS_STATUS_ALLOC_FAILED")],
    ids=repr,
)
def test_running_out_of_memory_halves_the_batch_and_loses_nothing(monkeypatch, error):
    point = experiment("ls", TINY)
    run, sizes = point.run, []

    def cramped(trials, *rest):
        sizes.append(len(trials))
        if len(trials) > 2:
            raise error
        return run(trials, *rest)

    monkeypatch.setattr(point, "run", cramped)
    trials = [trial for batch in Runner(point, CPU, Plan(8, 1, 1)).batches(range(40)) for trial in batch.trials]
    assert [trial["index"] for trial in trials] == list(range(40))
    assert max(sizes[-8:]) == 2


def test_jobs_spread_over_the_gpus_and_share_the_threads(monkeypatch, tmp_path):
    monkeypatch.setattr("rismp_torch.sweeps.resources.cuda_trouble", lambda _: None)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    machine = Machine(jobs=4, threads=8)
    with ExitStack() as running:
        with machine.device("auto", tmp_path) as first:
            second = running.enter_context(machine.device("auto", tmp_path))
        third, fourth = (running.enter_context(machine.device("auto", tmp_path)) for _ in range(2))
    assert [each.index for each in (first, second, third, fourth)] == [0, 1, 0, 0]
    assert (machine.job_threads(None), machine.job_threads(3), machine.memory_share("auto")) == (2, 3, 0.5)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
@pytest.mark.parametrize("algorithm", [*RECEIVERS, "bound"])
def test_cuda_agrees_with_the_cpu(algorithm):
    point = experiment(algorithm, SMALL)
    on_cpu, on_gpu = (summarise(point.run(range(4), torch.device(name)).trials) for name in ("cpu", "cuda"))
    for name in ("nmse_x_db", "nmse_eff_db"):
        assert on_gpu[name] == pytest.approx(on_cpu[name], abs=0.3)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
@pytest.mark.parametrize("algorithm", ["bamp", "butamp", "bvamp"])
@pytest.mark.filterwarnings("error:a step could not be compiled")
@pytest.mark.slow
def test_the_compiled_step_agrees_with_the_plain_one_on_cuda(algorithm):
    frames = simulate(system=SMALL, trials=8, device="cuda")
    plain, fused = (frames.score(estimate(**frames.observed, algorithm=algorithm, compile=on)) for on in (False, True))
    assert fused["nmse_eff_db"] == pytest.approx(plain["nmse_eff_db"], abs=0.3)


@pytest.mark.parametrize(("link", "bits"), [("uplink", None), ("downlink", 1)])
def test_the_design_of_phases_mixes_no_devices_and_never_reads_the_host(link, bits, monkeypatch):
    monkeypatch.setattr(search, "_ROUNDS", ((search.STARTS, 2), (2, 1)))
    monkeypatch.setattr(states, "_ROUNDS", ((2, 1),))
    monkeypatch.setattr(states, "_HARDEN_STEPS", 1)
    monkeypatch.setattr(powers, "_STEPS", 1)
    given = check_link(link, False, h_r=torch.ones(2, 3, 2), h_b=torch.ones(2, 2), h_d=torch.ones(3, 2), noise_var=1)
    with FakeTensorMode():
        given = map_frames(lambda each: torch.empty(each.shape, dtype=each.dtype, device="meta"), given)
        found, starts = (climb := search.Search(given)).run()
        found = states.StateSearch(climb, states.EvenStates(2)).run(found, starts) if bits else found
        best = powers.best_powers(given.h_d.mH @ given.h_d, given.weights, found.powers)
        assert powers.precoder_for(given.h_d, best).device.type == found.setting.device.type == "meta"


def on_the_pretend_gpu(part):
    command = [sys.executable, "-m", "tests.pretend_gpu", part]
    ending = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True, check=False)
    assert ending.returncode == 0, ending.stderr
    return json.loads(ending.stdout.splitlines()[-1])


@pytest.mark.slow
def test_the_pretend_gpu_catches_what_cuda_would():
    assert on_the_pretend_gpu("faults")["crashes"] == ["a real outer product needs a compiler", "div mixes devices"]


@pytest.mark.slow
@pytest.mark.parametrize("part", ["presets", "training", "design"])
def test_nothing_would_crash_on_a_gpu_and_the_host_waits_about_once_a_step(part):
    found = on_the_pretend_gpu(part)
    assert found["crashes"] == []
    assert bool(found["waits"]) == (part == "presets")
    assert all(1 <= waits < 1.5 for waits in found["waits"].values()), found["waits"]
