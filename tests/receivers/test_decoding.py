"""Coded links, and the decoder in the loop."""

import numpy as np
import pytest
import torch

import rismp_torch
from rismp_torch.priors import Constellation, Message
from rismp_torch.priors.bits import InformedBits
from tests.support import FEW_PATHS, SURFACE, TINY

BLOCKS = {"antennas": 6, "elements": 8, "users": 3, "known_rows": 0, "phase_blocks": 16, "block_pilots": 3}
BLOCKS |= {"block_slots": 16, "pilot_kind": "orthogonal"}
BAND = SURFACE | {"ris_shape": (4, 4), "bs_shape": (2, 2), "phase_blocks": 12, "block_slots": 8, "subcarriers": 2}


def test_informed_bits_give_the_enumerated_posterior_and_keep_their_own_prior_out():
    signal, prior = Constellation("16qam"), torch.tensor([1.0, -2.0, 0.5, 3.0], dtype=torch.float64)
    observed = torch.tensor([[[0.3 - 0.6j]]], dtype=torch.complex128)
    points = signal.points(observed)
    bits = signal.bits(points)
    weights = torch.exp(-4 * (points - observed[0, 0]).abs() ** 2) * torch.sigmoid(prior * (1 - 2 * bits)).prod(1)
    informed, message = InformedBits(signal, prior.view(1, 1, 1, 4)), Message(4 * torch.ones(1, 1, 1), 4 * observed)
    assert informed(message).mean.item() == pytest.approx((weights * points).sum().item() / weights.sum().item())
    posterior = ((weights @ (~bits).double()) / (weights @ bits.double())).log()
    torch.testing.assert_close(informed.llr(message).flatten(), posterior - prior)


@pytest.mark.parametrize(
    ("algorithm", "keys"),
    [
        ("bvamp", {"system": TINY | {"slots": 64}, "channel": {"name": "sparse", "density": 0.5}}),
        ("butamp", {"system": TINY | {"slots": 64}, "channel": {"name": "sparse", "density": 0.5}}),
        ("scheduled_em", {"system": BLOCKS, "channel": "rayleigh"}),
        ("scheduled_em", {"system": BLOCKS, "channel": "rayleigh", "signal": "16qam"}),
        ("path_em", {"system": BAND, "channel": FEW_PATHS}),
    ],
)
@pytest.mark.slow
def test_a_decoder_that_knows_the_bits_makes_pilots_of_the_data(algorithm, keys):
    frames = rismp_torch.simulate(**{"signal": "qpsk", "snr_db": 0, "trials": 2} | keys)
    data = np.setdiff1d(range(frames.x.shape[-1]), frames.observed["pilot_slots"])
    said = 12 * (1 - 2.0 * Constellation(frames.observed["signal"]).bits(frames.x[..., data]))
    plain, helped = (
        frames.score(rismp_torch.estimate(**frames.observed, algorithm=algorithm, decoder=each, decoder_rounds=1))
        for each in (None, lambda llr: llr + said)
    )
    assert helped["nmse_eff_db"] < plain["nmse_eff_db"] - 1
    assert 0.01 < helped["ber"] < plain["ber"]  # The LLRs do not repeat what the decoder said.


@pytest.mark.parametrize(
    ("change", "message"),
    [({"signal": "gaussian"}, "carries bits"), ({"decoder": lambda llr: llr > 0}, "real posterior LLRs of shape")],
)
def test_a_decoder_that_cannot_serve_is_refused(change, message):
    seen = rismp_torch.simulate(system=TINY, signal="qpsk", trials=1).observed
    with pytest.raises(rismp_torch.InputError, match=message):
        rismp_torch.estimate(**seen | {"decoder": lambda llr: llr, "algorithm": "ls"} | change)


def test_a_coded_sweep_over_eb_n0_has_a_waterfall_and_stops_on_block_errors():
    pytest.importorskip("sionna")
    system = {"antennas": 1, "elements": 1, "users": 1, "known_rows": 0, "slots": 201, "pilots": 1}
    keys = {"system": system, "channel": "rayleigh", "signal": "16qam", "algorithm": "true_channel", "trials": 24}
    bad, good = rismp_torch.sweep({"ebno_db": [1, 6.5]}, code={"rate": 0.5}, stop={"block_errors": 5}, **keys)
    assert (bad["bler"], bad["trials"], good["bler"], good["coded_bits"]) == (1, 10, 0, 24 * 400)
    assert good["ber"] > 0.01
    assert good["snr_db"] == pytest.approx(6.5 + 10 * np.log10(400 / 201), abs=1e-3)
