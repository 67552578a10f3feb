"""A GPU's faults, injected on the CPU: each must end in right numbers or a named cause."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import rismp_torch
from rismp_torch import InputError, SetupWarning
from rismp_torch.numerics import devices, guard, linalg, memory
from rismp_torch.receivers import BVAMP, ParafacLS, PathEM
from rismp_torch.sweeps.resources import Machine
from tests.support import CPU, SMALL, TINY, experiment, frames, nmse_db, normal, overrides


@pytest.fixture(autouse=True)
def _forget_this_machine():
    caches = guard._check_size, devices.cuda_trouble
    for cache in caches:
        cache.cache_clear()
    yield
    for cache in caches:
        cache.cache_clear()
    linalg.EIGH_ROUTES.clear()
    linalg.EIGH_CHECKS.clear()


@pytest.fixture
def as_gpu(monkeypatch):
    monkeypatch.setattr(guard, "is_accelerator", lambda device: True)


def x_error(**changes):
    truth, given = frames(1, system=SMALL | {"antennas": 96}, snr_db=45)
    return nmse_db(
        rismp_torch.estimate(**given | changes, density=0.2, algorithm=BVAMP(max_iterations=12)).x, truth.x
    ).item()


class RoundedProducts(TorchDispatchMode):
    """Rounds the inputs of single-precision products to TF32's 10 bits, whenever ``applies`` says so."""

    def __init__(self, applies):
        super().__init__()
        self.applies = applies

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        def rounded(value):
            parts = torch.view_as_real(value.resolve_conj()) if value.is_complex() else value
            parts = ((parts.contiguous().view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32)
            return torch.view_as_complex(parts) if value.is_complex() else parts

        if (
            function is torch.ops.aten.bmm.default
            and args[0].dtype in (torch.float32, torch.complex64)
            and self.applies()
        ):
            args = tuple(map(rounded, args))
        return function(*args, **(kwargs or {}))


def test_cuda_that_cannot_start_falls_back_with_the_cause_or_is_refused(monkeypatch):
    def start(device):
        raise RuntimeError("The NVIDIA driver on your system is too old\nmore")

    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(devices, "_start_cuda", start)
    with pytest.warns(SetupWarning, match=r"driver on your system is too old.*cu126.*using the CPU"):
        assert rismp_torch.simulate(system=TINY, trials=1).y.device == CPU
    with pytest.raises(InputError, match=r"device=cuda: .*too old"):
        rismp_torch.sweep(device="cuda")


@pytest.mark.usefixtures("as_gpu")
@pytest.mark.parametrize("always", [False, True])
def test_a_wrong_eigh_takes_a_safe_route_or_stops(monkeypatch, always):
    eigh = torch.linalg.eigh

    def wrong(matrices):
        values, vectors = eigh(matrices)
        return values, vectors.conj() if always or matrices.dtype == torch.complex64 else vectors

    monkeypatch.setattr(torch.linalg, "eigh", wrong)
    if always:
        with pytest.raises(InputError, match="the eigh is wrong on cpu"):
            x_error()
    else:
        with pytest.warns(SetupWarning, match="eigh is wrong.*runs in double precision"):
            assert x_error() < -40


def test_the_callers_tf32_is_set_aside_and_restored():
    exact = x_error()
    torch.set_float32_matmul_precision("high")
    try:
        with RoundedProducts(lambda: torch.backends.cuda.matmul.fp32_precision == "tf32"):
            assert x_error() == pytest.approx(exact, abs=0.01)
        assert torch.get_float32_matmul_precision() == "high"
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.usefixtures("as_gpu")
def test_tf32_that_cannot_be_turned_off_is_named():
    with RoundedProducts(lambda: True), pytest.raises(InputError, match="TF32 seems forced on"):
        x_error()


def test_an_oversized_batch_is_factored_in_parts(monkeypatch):
    eigh = torch.linalg.eigh
    monkeypatch.setattr(torch.linalg, "eigh", lambda each: eigh(each) if each.shape[:-2].numel() < 32_000 else 1 / 0)
    tall = normal(np.random.default_rng(0), 2, 20_000, 3, 2)
    gram = tall.conj().swapaxes(-1, -2) @ tall
    np.testing.assert_allclose(linalg.eigh(torch.from_numpy(gram))[0], np.linalg.eigvalsh(gram), atol=1e-9)
    np.testing.assert_allclose(
        linalg.inverse(torch.from_numpy(gram + np.eye(2))), np.linalg.inv(gram + np.eye(2)), atol=1e-9
    )


@pytest.mark.usefixtures("as_gpu")
def test_a_gpus_loop_runs_under_no_function_mode_and_without_the_kernel_that_needs_a_compiler():
    depths = []
    torch.backends.python_native.enable_operations("bmm")
    experiment("bamp", TINY).run([0], CPU, lambda *_: depths.append(torch._C._len_torch_function_stack()))
    assert set(depths) == {0}
    assert torch.backends.python_native.is_operation_disabled("bmm")


def test_a_full_gpu_blocks_no_other_and_is_not_opened_for_one(monkeypatch, tmp_path):
    def start(device):
        opened.append(device.index or 0)
        if not device.index:
            raise RuntimeError("CUDA error: out of memory")

    opened, second = [], torch.device("cuda", 1)
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(devices, "_start_cuda", start)
    assert devices.resolve_device("cuda:1") == second
    assert Machine(jobs=2).memory_share("auto") == 1
    assert Machine(jobs=2).planning_device("auto") == CPU
    assert opened == [1]
    with Machine(jobs=2).device("auto", tmp_path) as seat:
        assert seat == devices.resolve_device("auto") == second
    with pytest.raises(InputError, match="cuda:0 has no free memory"):
        devices.resolve_device("cuda:0")


def test_the_device_is_printed_and_stored(cli):
    assert "running on cpu" in cli("rismp", *overrides(TINY), "trials=1", "device=cpu", "hydra.run.dir=out").err
    assert json.loads(next(Path("out").glob("jobs/*/trials-*.json")).read_text())["device"] == "cpu"


@pytest.mark.slow
def test_the_check_command_compares_every_receiver(cli, monkeypatch):
    monkeypatch.setattr("rismp_torch.receivers.compiled._GRAPHS", {})
    monkeypatch.setattr("rismp_torch.numerics.compiler._build", lambda graph, planes: graph)
    ending = cli("rismp-check", "trials=1", "speed_trials=1")
    assert ending.code == 0
    assert all(word in ending.out for word in ("torch 2.", "Self-check on", "path_em", "design_phases", "All agree"))
    name, path, error, speed, waiting, _ = ending.out.splitlines()[-1].replace("%", "").split()
    assert (name, path, float(error) < -19) == ("bvamp", "compiled", True)
    assert float(speed) > 0 <= float(waiting) < 100


def test_help_and_a_refused_setting_load_nothing_heavy():
    code = """
import contextlib, sys
from rismp_torch.cli.run import main
for argument in ("--help", "trials=0", "system.known_rows=999", "nope=1"):
    sys.argv[1:] = [argument]
    with contextlib.suppress(SystemExit):
        main()
sys.exit(" ".join({"torch", "matplotlib", "tensorboard"} & set(sys.modules)) or None)
"""
    ending = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert (ending.returncode, ending.stderr) == (0, "")
    assert "rismp runs Monte Carlo" in ending.stdout


@pytest.mark.usefixtures("as_gpu")
def test_an_eigh_that_is_wrong_only_at_the_real_batch_size_is_caught_and_its_workspace_is_bounded(monkeypatch):
    eigh, batches = torch.linalg.eigh, []

    def wrong(matrices):
        values, vectors = eigh(matrices)
        batches.append(matrices.shape[:-2].numel())
        return values, vectors.conj() if len(matrices) == 5 and matrices.dtype == torch.complex64 else vectors

    given = frames(5, system=TINY)[1]
    exact = rismp_torch.estimate(**given)
    linalg.EIGH_CHECKS.clear()
    monkeypatch.setattr(torch.linalg, "eigh", wrong)
    with pytest.warns(SetupWarning, match=r"eigh is wrong.*shape \(5,.*runs in double precision"):
        assert nmse_db(rismp_torch.estimate(**given).x, exact.x).max() < -30
    linalg.eigh(torch.eye(2).expand(3000, 2, 2))
    assert max(batches) == 512


@pytest.mark.parametrize(("build", "route"), [("12.6", "double"), ("13.0", "plain")])
def test_the_build_chooses_eighs_route_and_an_old_torch_is_named(monkeypatch, build, route):
    monkeypatch.setattr(torch.version, "cuda", build)
    monkeypatch.setattr(torch, "__version__", torch.torch_version.TorchVersion("2.11.0"))
    with pytest.warns(SetupWarning, match="before 2.12"):
        assert guard._first_eigh_route(torch.device("cuda")) == route


def test_a_default_device_changes_nothing():
    system = {"ris_shape": (2, 2), "bs_shape": (2,), "users": 2, "phase_blocks": 8, "block_pilots": 2, "block_slots": 4}
    keys = {"system": system, "channel": {"name": "multipath", "on_grid": True}, "signal": "8psk", "trials": 1}

    def run():
        drawn = rismp_torch.simulate(**keys, device="cpu")
        receivers = PathEM(max_iterations=2, restarts=0), ParafacLS(max_iterations=2)
        found = [rismp_torch.estimate(**drawn.observed, algorithm=each).h_eff for each in receivers]
        design = rismp_torch.design_phases(drawn.h_r, drawn.h_b, 1.0, link="downlink")
        return found, design.rate, guard.measure_errors(CPU, 4, torch.float32)

    expected = run()
    torch.set_default_device("meta")
    try:
        found = run()
    finally:
        torch.set_default_device(None)
    torch.testing.assert_close(found, expected)


def test_tf32_that_was_set_for_all_backends_can_be_turned_off_again():
    torch.backends.cuda.matmul.fp32_precision, torch.backends.fp32_precision = "none", "tf32"
    try:
        with guard.full_precision:
            assert torch.backends.cuda.matmul.fp32_precision == "ieee"
        assert torch.backends.cuda.matmul.fp32_precision == "tf32"
        torch.backends.fp32_precision = "ieee"
        assert torch.backends.cuda.matmul.fp32_precision == "ieee"
    finally:
        torch.backends.fp32_precision = "none"


def test_the_limits_of_a_slurm_job_and_of_ulimit_are_seen(monkeypatch, tmp_path):
    used = psutil.Process().memory_info()
    (tmp_path / "slurm/job_7/step_0").mkdir(parents=True)
    (tmp_path / "slurm/job_7/step_0/memory.max").write_text("max\n")
    (tmp_path / "slurm/job_7/memory.max").write_text(f"{used.rss + 400_000_000}\n")
    (tmp_path / "own").write_text("0::/slurm/job_7/step_0\n")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "_OWN_CGROUPS", tmp_path / "own")
    assert memory.free_memory(CPU) == pytest.approx(4e8, rel=0.2)
    monkeypatch.setattr(psutil.Process, "rlimit", lambda *_: (used.vms + 200_000_000,) * 2, raising=False)
    assert memory.free_memory(CPU) == pytest.approx(2e8, rel=0.4)


@pytest.mark.slow
def test_importing_sionna_keeps_the_callers_seed():
    pytest.importorskip("sionna")
    code = """
import sys, torch, numpy
from rismp_torch.scenario.cdl import CDLChannel
state = torch.manual_seed(5).get_state()
CDLChannel()._hop("D", (1,), (2,), 0.0, torch.zeros(1), 0)
sys.exit(not torch.equal(torch.get_rng_state(), state))
"""
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
