"""What is assumed of NumPy, SciPy, SigMF and Sionna, and refusals that must come before any memory is taken."""

import json
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import torch

from rismp_torch import InputError, estimate, simulate
from rismp_torch.files.recordings import read_recording
from tests.support import normal

pytestmark = pytest.mark.usefixtures("cli")


def record(samples, captures):
    """Write ``samples`` (time, channels) as SigMF."""
    samples.astype("<c16").tofile("air.sigmf-data")
    about = {"core:datatype": "cf64_le", "core:version": "1.2.0", "core:num_channels": samples.shape[1]}
    Path("air.sigmf-meta").write_text(json.dumps({"global": about, "captures": captures, "annotations": []}))
    return "air.sigmf-meta"


@pytest.mark.slow
def test_a_sparse_hop_may_draw_nothing_but_zeros():
    system = {"antennas": 8, "elements": 4, "users": 2, "slots": 32, "pilots": 8, "known_rows": 4}
    frames = simulate(system=system, trials=32)
    assert frames.y.isfinite().all()
    assert (frames.noise_var > 0).all()
    assert frames.score(estimate(**frames.observed))["nmse_eff_db"] < -5


def test_a_first_capture_without_an_index_hides_no_gap():
    captures = [{"core:sample_start": 0}, {"core:sample_start": 5, "core:global_index": 8}]
    samples, valid = read_recording(record(np.arange(1, 8)[:, None] + 1j, captures))
    assert samples.real.tolist() == [[1, 2, 3, 4, 5, 0, 0, 0, 6, 7]]
    assert valid.sum() == 7


@pytest.mark.parametrize(("order", "axes"), [("fk", (2, 0, 1)), ("kf", (2, 1, 0))])
def test_a_recording_of_subcarriers_and_antennas_is_read_in_the_order_named(cli, order, axes):
    rng = np.random.default_rng(0)
    h_r, h_b, phases = normal(rng, 4, 3, 4), normal(rng, 4, 4, 1), rng.choice([-1.0, 1.0], (24, 4))
    meta = record((h_r @ (phases.T * h_b)).transpose(axes).reshape(24, -1), [{"core:sample_start": 0}])
    np.savez("in.npz", pilots=np.ones((1, 24)), phases=phases, subcarriers=np.arange(4))
    words = "rismp-estimate", "input=in.npz", "output=out.npz", f"recording.file={meta}", "algorithm=ls"
    cli(*words).refused("recording.order")
    assert cli(*words, f"recording.order={order}").code == 0
    np.testing.assert_allclose(
        np.load("out.npz")["h_eff"].squeeze(), (h_r @ (phases.T * h_b)).swapaxes(1, 2), atol=0.02
    )


@pytest.mark.slow
def test_a_low_rate_is_cut_into_codewords_that_sionna_takes():
    system = {"antennas": 4, "elements": 2, "users": 1, "slots": 6392, "pilots": 8, "known_rows": 2}
    frames = simulate(system=system, channel="rayleigh", signal="qpsk", code={"rate": 0.3}, trials=1)
    assert frames.x.shape[-1] == 6392


@pytest.mark.parametrize("broadcast", [np.broadcast_to, lambda y, shape: torch.from_numpy(y).expand(shape)])
def test_a_broadcast_y_that_cannot_fit_is_refused_by_name(broadcast):
    y = broadcast(np.ones((1000, 1000), complex), (10**6, 1000, 1000))
    with pytest.raises(InputError, match=r"y of shape .* would need about"):
        estimate(y, np.eye(4, 8), np.ones((1, 16)))


def test_a_band_that_cannot_fit_is_refused_before_its_subcarriers_are_listed():
    system = {"ris_shape": (8, 8), "bs_shape": (4, 4), "phase_blocks": 8, "block_pilots": 4}
    simulate(channel="multipath", system=system | {"subcarriers": 2}, trials=1)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="would need about"):
            simulate(channel="multipath", system=system | {"subcarriers": 10**7})
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("content", ["", "\n"])
def test_an_empty_preset_is_told_what_it_lacks(cli, content):
    Path("experiment").mkdir()
    Path("experiment/mine.yaml").write_text(content)
    cli("rismp", "--config-dir", ".", "experiment=mine", "algorithm=ls", "trials=1").refused("must begin with the line")
