"""The compiled step. Most tests run its graph of real planes as it is; one runs torch's compiler too."""

import pytest
import torch

import rismp_torch
from rismp_torch import SetupWarning
from rismp_torch.layers import Denoiser
from rismp_torch.numerics import compiler
from rismp_torch.numerics.batches import from_planes, to_planes
from rismp_torch.receivers import BAMP, compiled
from tests.support import assert_same_figures, overrides, read_rows

SYSTEM = {"antennas": 48, "slots": 32, "elements": 12, "users": 8, "pilots": 12, "known_rows": 20}
BUILD = compiler._build
pytestmark = pytest.mark.filterwarnings("error:a step could not be compiled")


@pytest.fixture(autouse=True)
def graphs(monkeypatch):
    """Lists the graphs that are handed to the compiler, and runs each uncompiled."""
    built = []
    monkeypatch.setattr(compiled, "_GRAPHS", {})
    monkeypatch.setattr(compiler, "_build", lambda graph, planes: built.append(graph) or graph)
    return built


def drawn(trials=5, **keys):
    return rismp_torch.simulate(**{"system": SYSTEM, "precision": "complex128"} | keys, trials=trials).observed


def assert_agree(given, tolerance=1e-6):
    plain, fused = (rismp_torch.estimate(**given, compile=wanted) for wanted in (False, True))
    assert fused.iterations.tolist() == plain.iterations.tolist()
    assert fused.status.tolist() == plain.status.tolist()
    for name in ("x", "h_b", "h_r", "h_r_var"):
        assert (getattr(fused, name) - getattr(plain, name)).norm() < tolerance * getattr(plain, name).norm()
    return fused


def mixed(a, b, weight):
    gram = a.mH @ a
    gram.diagonal(dim1=-2, dim2=-1).add_(weight[:, 0])
    solved = torch.linalg.solve(gram, b.mH)
    picked = torch.where(weight > 0.5, a.conj() * (1 - 2j), weight.expand(a.shape))
    return [
        torch.baddbmm(b, b.conj(), gram.mT, alpha=-1),
        torch.fft.fft(solved.conj()) / (solved + 3),
        torch.cat([picked, torch.zeros_like(a), torch.lerp(a, b, weight.to(a)) + weight], 1).mean(1, keepdim=True),
        torch.nn.functional.pad(a, (1, 0), value=2.0).mT.reshape(len(a), 1, -1) / weight,
        (a.imag * b.conj().imag + (a - b).abs()).sum(2, keepdim=True),
    ]


def test_operations_on_planes_give_what_complex_ones_do(graphs):
    generator = torch.Generator().manual_seed(0)

    def inputs():
        a, b = torch.randn(2, 3, 5, 4, dtype=torch.complex128, generator=generator)
        return [a, b, torch.rand(3, 1, 1, dtype=torch.float64, generator=generator)]

    function, others = compiler.compile_on_planes(mixed, inputs()), inputs()
    expected = mixed(*others)
    torch.testing.assert_close(from_planes([function(*to_planes(others))], expected), expected)
    products = [node for node in graphs[0].graph.nodes if node.target is torch.ops.aten.bmm.default]
    assert [node.meta["dtype"].is_complex for node in products] == [False] * 6


@pytest.mark.parametrize("route", ["plain", "onednn"])
@pytest.mark.parametrize("size", [80, 170])
def test_each_way_to_a_large_product_on_planes_is_exact(monkeypatch, route, size):
    monkeypatch.setenv("RISMP_PRODUCT", route)
    a, b = torch.randn(2, 2, size, size, dtype=torch.complex64, generator=torch.Generator().manual_seed(0))
    function = compiler.compile_on_planes(lambda a, b: [a.mH @ b, a @ b.mH], [b, a])
    expected = [a.mH @ b, a @ b.mH]
    torch.testing.assert_close(from_planes([function(*to_planes([a, b]))], expected), expected, rtol=0, atol=2e-4)


@pytest.mark.parametrize("group", [1, 2])
def test_one_graph_serves_a_stage_at_any_batch_size_and_snr(graphs, monkeypatch, group):
    monkeypatch.setattr(compiled, "_CPU_GROUP", group * 48 * 32)
    receiver = BAMP(max_iterations=25)
    found = assert_agree(drawn() | {"algorithm": receiver})
    assert len(set(found.iterations.tolist())) > 2
    assert_agree(drawn(3, snr_db=35) | {"algorithm": receiver})
    assert len(graphs) == 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("algorithm", "settings", "keys"),
    [
        ("BUTAMP", {}, {"signal": "16qam", "learn": True}),
        ("BUTAMP", {"printed": True}, {"system": SYSTEM | {"real": True}}),
        ("BiGAMPLS", {}, {"prior": "mixture"}),
        ("BVAMP", {}, {"snr_db": 40, "channel": {"name": "sparse", "density": 0.5}}),
        ("BVAMP", {"max_iterations": 4}, {"system": SYSTEM | {"pilots": 7}, "signal": "16qam", "channel": "rayleigh"}),
        ("BAMP", {}, {"channel": {"name": "geometric", "paths": 2, "on_grid": False}}),
        ("BAMP", {}, {"radio": {"adc_bits": 4}}),
    ],
)
def test_every_kind_of_frame_compiles_and_agrees(graphs, algorithm, settings, keys):
    """A search that does not settle amplifies rounding tenfold in each step, so it is cut short."""
    receiver = getattr(rismp_torch.receivers, algorithm)(**{"max_iterations": 22} | settings)
    assert_agree(drawn(3, **keys) | {"algorithm": receiver}, 1e-4)
    assert len(graphs) >= 2


@pytest.mark.slow
def test_torchs_compiler_builds_the_step(monkeypatch):
    monkeypatch.setattr(compiler, "_build", BUILD)
    given = drawn(2, precision="complex64") | {"algorithm": BAMP(max_iterations=6)}
    assert_agree(given, 1e-3)
    assert len(compiled._GRAPHS) == 2


def no_compiler(graph, planes):
    raise RuntimeError("No working C++ compiler found")


def wrong(graph, planes):
    return lambda *given: [plane * 1.1 if plane.is_floating_point() else plane for plane in graph(*given)]


@pytest.mark.slow
@pytest.mark.parametrize(("build", "cause"), [(no_compiler, "No working C.. compiler"), (wrong, "differs")])
def test_a_missing_or_wrong_compiler_is_named_and_the_plain_path_runs(monkeypatch, build, cause):
    monkeypatch.setattr(compiler, "_build", build)
    with pytest.warns(SetupWarning, match=cause):
        assert_agree(drawn(2) | {"algorithm": BAMP(max_iterations=3)}, 1e-12)


class Shrinking(Denoiser):
    def __init__(self):
        super().__init__()
        self.factor = torch.nn.Parameter(torch.tensor(1.0))

    def forward(self, prior, message):
        belief = super().forward(prior, message)
        return type(belief)(belief.mean * self.factor, belief.var)


@pytest.mark.slow
def test_a_graph_is_not_reused_once_a_layers_weights_have_changed():
    receiver = BAMP(max_iterations=4)
    receiver.first.h_b_denoiser = Shrinking()
    given = drawn(2) | {"algorithm": receiver}
    before = assert_agree(given)
    receiver.load_state_dict({"first.h_b_denoiser.factor": torch.tensor(0.9)})
    assert (assert_agree(given).h_b - before.h_b).norm() > 0.01 * before.h_b.norm()


def test_hooks_fire_although_compiling_is_asked_for(graphs):
    receiver, calls = BAMP(max_iterations=4), []
    receiver.second.register_forward_hook(lambda *_: calls.append(1))
    found = rismp_torch.estimate(**drawn(1), algorithm=receiver, compile=True)
    assert (len(calls), graphs) == (found.iterations.item(), [])


@pytest.mark.slow
def test_a_sweep_compiles_where_its_points_together_repay_it(cli, graphs, monkeypatch):
    monkeypatch.setattr("rismp_torch.receivers.paper.tuning.COMPILE_FROM", 6)
    monkeypatch.setattr(compiled, "_PAPER_ENTRIES", 48 * 44 + 12 * 40)
    words = "-m", "algorithm=bamp", "algorithm.max_iterations=12", "trials=3", "threads=2", *overrides(SYSTEM)
    assert "compiling" not in cli("rismp", *words, "snr_db=20", "hydra.sweep.dir=few").err
    assert "compiling" not in cli("rismp", *words, "snr_db=10,20", "compile=false", "hydra.sweep.dir=plain").err
    assert not graphs
    assert "compiling algorithm=bamp" in cli("rismp", *words, "snr_db=10,20", "hydra.sweep.dir=auto").err
    assert len(graphs) == 1
    assert_same_figures(read_rows("auto"), read_rows("plain"))
    monkeypatch.setenv("CXX", "no-such-compiler")
    monkeypatch.setattr(compiled, "_GRAPHS", {})
    assert "compiling" not in cli("rismp", *words, "snr_db=10,20", "hydra.sweep.dir=without").err
