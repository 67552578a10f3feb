"""compile=true. The graphs are traced and run as they are; `python -m benchmarks compiling` runs the real compiler."""

import functools

import pytest
import torch

import rismp_torch
from rismp_torch import SetupWarning
from rismp_torch.numerics import fusion
from tests.support import TINY

COMPILE = torch.compile


@pytest.fixture(autouse=True)
def _nothing_compiled_yet(monkeypatch):
    monkeypatch.setattr(fusion, "_FAILURES", [])
    monkeypatch.setattr(fusion, "_COMPILED", {})


def with_backend(monkeypatch, backend):
    monkeypatch.setattr(torch, "compile", functools.partial(COMPILE, backend=backend))


def scaled(z, factor):
    return z * factor, fusion.chain_abs2(z)


def test_fused_receivers_agree_and_compile_nothing_anew_for_fewer_frames(monkeypatch):
    graphs = []
    with_backend(monkeypatch, lambda graph, _: graphs.append(graph) or graph)
    seen = rismp_torch.simulate(system=TINY, trials=4, precision="complex128").observed
    plain, fused = (rismp_torch.estimate(**seen, compile=each) for each in (False, True))
    torch.testing.assert_close(fused.h_b, plain.h_b)
    assert len(graphs) == len(fusion._COMPILED) > 2
    assert len(plain.iterations.unique()) > 1
    assert not fusion._FAILURES


def no_compiler(graph, inputs):
    raise RuntimeError("No working C++ compiler found")


def wrong(graph, inputs):
    return lambda *arguments: [1.01 * each for each in graph(*arguments)]


@pytest.mark.parametrize(("backend", "cause"), [(no_compiler, "No working C.. compiler"), (wrong, "differs")])
def test_a_missing_or_wrong_compiler_is_named_and_the_plain_path_used(backend, cause, monkeypatch):
    with_backend(monkeypatch, backend)
    z, factor = torch.randn(3, 4, 5, dtype=torch.cfloat), torch.rand(3, 4, 1)
    with fusion.fusing(True), pytest.warns(SetupWarning, match=cause):
        found = fusion.chain(scaled)(z, factor)
    assert torch.equal(found[0], z * factor)
