"""What is measured. Each case runs in its own process and returns one row of a table."""

import statistics
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import torch

import rismp_torch
from benchmarks.measure import Shares, held_bytes, peak_bytes, seconds, timed
from benchmarks.reference import Reference
from rismp_torch.problem.normalise import normalise
from rismp_torch.receivers import BAMP, Control
from rismp_torch.receivers.registry import make_receiver
from rismp_torch.sweeps.experiment import Experiment
from rismp_torch.sweeps.settings import Settings

Row = dict[str, Any]


def _nmse(figures: dict[str, Any], hops: bool = True) -> str:
    values = (figures[f"nmse_{name}_db"] for name in (("x", "hb", "hr") if hops else ("cascade",)))
    return " / ".join(f"{value:.2f}" for value in values if value is not None)


def receiver(settings: dict[str, Any], batch: int, threads: int, device: torch.device, repeats: int) -> Row:
    """Time `rismp_torch.estimate` on a batch, told the noise level and the densities."""
    torch.set_num_threads(threads)
    idle, options = held_bytes(device), dict(settings)
    algorithm = dict(options.pop("algorithm"))
    frames, chosen = (
        rismp_torch.simulate(**options, trials=batch, device=str(device)),
        make_receiver(algorithm.pop("name"), algorithm),
    )
    single = {
        name: frames.observed[name].to(torch.complex64)
        for name in ("y", "pilots", "phases", "known_rows")
        if name in frames.observed
    }

    def work() -> rismp_torch.Estimate:
        return rismp_torch.estimate(**frames.observed | single, algorithm=chosen)

    found = work()
    peak, iterations = peak_bytes(device), found.iterations.double().mean().item()
    with Shares(device) as shares:
        work()
    elapsed, units = timed(work, device, repeats)
    return {
        "units/trial": round(units / batch, 1),
        "s/trial": round(elapsed / batch, 4),
        "iterations": round(iterations, 1),
        "units/iteration": round(units / batch / iterations, 1) if iterations else "",
        "NMSE dB": _nmse(rismp_torch.score(frames, found), hops="known_rows" in single),
        "products": shares.share("products"),
        "factorisations": shares.share("factorisations"),
        "peak MB": round(peak / 1e6),
        "above idle MB": round((peak - idle) / 1e6),
    }


def bound(batch: int, device: torch.device) -> Row:
    """Score the support-aware bound on the same trials."""
    (row,) = rismp_torch.sweep(algorithm="bound", trials=batch, device=str(device), log={"progress": False})
    return {"NMSE dB": _nmse(row)}


def against_numpy(device: torch.device, repeats: int) -> Row:
    """Time one iteration of Algorithms 1 and 2 on all rows, in turns: a batch of 8 here, and one frame in NumPy."""
    torch.set_num_threads(1)
    experiment, batch, beta = Experiment(Settings()), 8, 0.3
    problem = normalise(experiment.observe(experiment.scenario.draw(range(batch), device)))
    layers = BAMP(inner_steps=0)
    state = layers.add_rows(problem, layers.start(problem))
    control = Control(1, torch.full_like(problem.noise_var, beta), torch.ones_like(problem.noise_var))
    arrays = (problem.y, problem.pilots, problem.known_rows * problem.phases)
    plain = Reference(*(array[0].cpu().numpy().astype(complex) for array in arrays), problem.noise_var[0].item(), 0.2)
    ours, theirs = [], []
    for _ in range(3 * repeats):
        ours.append(seconds(lambda last=state: layers.step(problem, last, control), device) / batch)
        state, start = layers.step(problem, state, control), time.perf_counter()
        for _ in range(batch):
            plain.iterate(beta)
        theirs.append((time.perf_counter() - start) / batch)
    return {
        "torch complex64, ms": round(1e3 * statistics.median(ours), 1),
        "NumPy complex128, ms": round(1e3 * statistics.median(theirs), 1),
        "ratio": round(statistics.median(b / a for a, b in zip(ours, theirs, strict=True)), 2),
    }


def _fused_work(run: Callable[[], object]) -> Row:
    """Return the C++ kernels of the last graph that was built, and the size of the buffers that one call gives them."""
    from torch._inductor.codecache import PyCodeCache

    names, calls = vars(PyCodeCache.modules[-1]), dict[str, int]()

    def counted(name: str, kernel: Callable[..., None], *buffers: torch.Tensor) -> None:
        calls[name] = sum(buffer.nbytes for buffer in buffers)
        kernel(*buffers)

    names |= {name: partial(counted, name, kernel) for name, kernel in names.items() if name.startswith("cpp_fused")}
    run()
    return {"fused kernels": len(calls), "their traffic, MB": round(sum(calls.values()) / 1e6)} if calls else {}


def compiled(algorithm: str, device: torch.device, repeats: int) -> Row:
    """Time `estimate` on a batch of 8 with and without ``compile``, in turns, and compare their results."""
    torch.set_num_threads(1)
    seen = rismp_torch.simulate(trials=8, device=str(device)).observed | {"algorithm": algorithm}

    def run(compile: bool) -> float:
        return seconds(lambda: rismp_torch.estimate(**seen, compile=compile), device)

    first, pairs = run(True), [(run(True), run(False)) for _ in range(repeats)]
    plain, fused = (rismp_torch.estimate(**seen, compile=each).h_b for each in (False, True))
    return {
        "start-up, s": round(first - pairs[0][0]),
        "of the plain time": round(statistics.median(ours / theirs for ours, theirs in pairs), 2),
        "relative difference of Hb": f"{(fused - plain).norm() / plain.norm():.0e}",
    } | _fused_work(lambda: run(True))
