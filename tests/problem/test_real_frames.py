"""Frames as people pass them: the right answer or a named cause, and quiet when all is well."""

import warnings
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import rismp_torch
from rismp_torch import InputError, SetupWarning, Status
from rismp_torch.priors import Constellation, Message, PointSet
from rismp_torch.priors.constellation import signal_prior
from tests.support import SCHEDULE, SMALL, figures, frames, nmse_db, normal


def points_of(signal):
    return signal_prior(signal).points(torch.zeros(1, dtype=torch.complex128)).numpy()


def link(signal="qpsk", data=1.0, pilots=None, snr_db=18, sizes=(6, 12, 3, 24), hold=(12, 4), phases=None, seed=5):
    """Return a scheduled frame whose data and pilots are so many times the constellation."""
    rng, (antennas, elements, users, blocks) = np.random.default_rng(seed), sizes
    h_r, h_b, slots = normal(rng, antennas, elements), normal(rng, elements, users), np.arange(blocks * hold[0])
    x, is_pilot = rng.choice(points_of(signal), (users, len(slots))), slots % hold[0] < hold[1]
    x = x * np.where(is_pilot, data if pilots is None else pilots, data)
    random = 1j ** rng.integers(4, size=(blocks, elements))
    phases = random if phases is None else phases(random)
    clean = h_r @ (phases.repeat(hold[0], 0).T * (h_b @ x))
    y = clean + normal(rng, *clean.shape) * np.std(clean[:, ~is_pilot]) * 10 ** (-snr_db / 20)
    given = {"y": y, "pilots": x[:, is_pilot], "phases": phases, "pilot_slots": slots[is_pilot], "signal": signal}
    return SimpleNamespace(given=given, x=x, cascade=h_r[..., None] * h_b, is_pilot=is_pilot, **given)


def receive(frame, **changes):
    """Return the estimate, its cascade's NMSE in dB, and all that it warned of."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SetupWarning)
        found = rismp_torch.estimate(**frame.given | changes)
    fits = found.cascade is not None and found.cascade.shape == frame.cascade.shape
    error = nmse_db(found.cascade.flatten(1), frame.cascade.reshape(len(frame.y), -1)) if fits else np.inf
    return found, error, " ".join(str(each.message) for each in caught)


@pytest.mark.parametrize(
    ("signal", "snr_db", "data", "pilots"),
    [
        ("qpsk", 18, 2**0.5, None),
        ("qpsk", 18, 1, 2),
        ("bpsk", 18, 1j**0.5, None),
        ("16qam", 25, 10**0.5, 1),
        ("16qam", 25, (10 / 18) ** 0.5, None),
        ("64qam", 30, 42**0.5, None),
        ("64qam", 30, 1.04 * 1j**0.2, None),
        ("256qam", 38, 1e-3, None),
        ("8psk", 22, 3 * 1j**0.25, None),
    ],
)
@pytest.mark.slow
def test_a_scaled_or_rotated_constellation_is_as_good_as_a_plain_one(signal, snr_db, data, pilots):
    boost = None if pilots is None else pilots / abs(data)
    frame, twin = link(signal, data, pilots, snr_db), link(signal, 1, boost, snr_db)
    (found, error, said), (_, goal, _) = receive(frame), receive(twin)
    assert found.status == Status.CONVERGED
    assert error < goal + 1 < -24
    assert nmse_db(found.x, frame.x) < -25
    assert ("rotated" in said) == (np.angle(data) != 0)


def test_a_scaled_constellation_under_one_setting_and_in_a_mixed_batch():
    truth, given = frames(2, signal="16qam", snr_db=28)
    scale = torch.tensor([1, 1.5])[:, None, None]
    found = rismp_torch.estimate(
        **given | {"y": given["y"] * scale, "pilots": given["pilots"] * scale, "noise_var": None}, signal="16-QAM"
    )
    assert ((found.llr < 0) == Constellation("16qam").bits(truth.x[..., 32:])).all()


def test_own_points_and_labels_give_their_own_bits():
    points, labels = np.array([3, 3j, -3, -1 - 1j]), [2, 0, 3, 1]
    frame = link(PointSet(points), data=np.mean(abs(points) ** 2) ** 0.5, snr_db=25)
    found, error, said = receive(frame, signal=PointSet(points, labels))
    sent = np.array(labels)[abs(frame.x[:, ~frame.is_pilot, None] - points).argmin(-1)]
    assert ((found.llr < 0).numpy() @ [2, 1] == sent).all()
    assert receive(frame, signal=points)[1] == pytest.approx(error)
    assert not said
    for bad, message in (([0, 1, 1, 2], "labels must give"), ([0.5, 1, 2, 3], "whole numbers")):
        with pytest.raises(InputError, match=message):
            PointSet(points, bad)


def test_a_point_set_is_the_square_constellation_that_it_copies():
    square, weighted = Constellation("16qam"), torch.from_numpy(normal(np.random.default_rng(0), 1, 3, 5)) * 4
    copy, message = (
        PointSet(square.points(weighted), square.bits(square.points(weighted))),
        Message(torch.tensor(3.0), weighted),
    )
    torch.testing.assert_close(copy.llr(message), square.llr(message))
    torch.testing.assert_close(vars(copy(message)), vars(square(message)))


@pytest.mark.parametrize("signal", ["16qam", "64qam"])
def test_dense_constellations_reach_known_symbols_at_a_high_snr(signal):
    frame = link(signal, snr_db=45)
    assert receive(frame)[1] < receive(frame, pilots=frame.x, pilot_slots=None)[1] + 0.3


def test_arrays_that_have_one_meaning_are_taken():
    frame = link(sizes=(1, 6, 1, 16))
    _, goal, _ = receive(frame)
    pairs = np.stack([frame.y.real, frame.y.imag], -1)
    for change in (
        {"y": frame.y[0], "pilots": frame.pilots[0]},
        {"pilot_slots": frame.is_pilot},
        {"y": pairs},
        {"signal": "4-QAM"},
    ):
        assert receive(frame, **change)[1] == pytest.approx(goal)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda f: {"phases": np.angle(f.phases)}, "radians"),
        (lambda f: {"phases": np.angle(f.phases, deg=True)}, "degrees"),
        (lambda f: {"phases": np.round(np.angle(f.phases) * 2 / np.pi) % 4}, "controller's states"),
        (lambda f: {"phases": f.phases.T}, "transposed"),
        (lambda f: {"phases": np.roll(f.phases, 1, 0), "impairments": "none"}, "early or late"),
        (lambda f: {"phases": f.phases[np.arange(24) % 3]}, "span only 3"),
        (lambda f: {"pilots": f.pilots[[0, 1, 0]]}, "users 0 and 2 send the same pilots"),
        (lambda f: {"pilots": np.vstack([f.pilots[:2], f.pilots[:2].sum(0)])}, "pilots have rank 2"),
        (lambda f: {"pilots": f.x[:, :12], "pilot_slots": None}, "only 1 of the 24 settings have pilots"),
        (lambda f: {"y": np.hstack([f.y.real, f.y.imag])}, "interleaved or stacked"),
        (lambda f: {"y": np.stack([f.y] * 3, -1)}, "batch axes come first"),
        (lambda f: {"pilots": f.pilots.T}, "is pilots transposed"),
    ],
)
@pytest.mark.slow
def test_a_likely_slip_is_named(change, cause):
    frame = link()
    try:
        said = receive(frame, **change(frame), algorithm=rismp_torch.receivers.ScheduledEM(max_iterations=60))[2]
    except InputError as error:
        said = str(error)
    assert cause in said


@pytest.mark.parametrize(
    ("sizes", "hold"), [((2, 8, 2, 24), (12, 4)), ((2, 8, 3, 48), (8, 4)), ((6, 8, 3, 48), (3, 2))]
)
def test_a_wrong_schedule_cannot_hide_in_the_learned_noise(sizes, hold):
    frame = link(sizes=sizes, hold=hold)
    found, _, said = receive(frame, phases=np.roll(frame.phases, 1, 0), impairments="none", direct_path=False)
    assert found.status != Status.CONVERGED or "cannot tell noise from a wrong schedule" in said


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("snr_db", [8, 30])
def test_good_frames_stay_quiet(seed, snr_db):
    found, error, said = receive(link(seed=seed, snr_db=snr_db, sizes=(8, 12, 2, 32)))
    assert (found.status, said) == (Status.CONVERGED, "")
    assert abs(error - 10 * found.predicted_nmse("cascade").log10()) < 3


@pytest.mark.parametrize("sizes", [(1, 512, 1, 32), (4, 100, 2, 8), (3, 40, 1, 8)])
def test_with_fewer_settings_than_elements_auto_beats_ls_and_admits_its_cascade(sizes):
    system = dict(zip(("antennas", "elements", "users", "phase_blocks"), sizes, strict=True))
    system |= {"block_pilots": 3, "block_slots": 12, "known_rows": 0, "pilot_kind": "orthogonal"}
    ours, plain = (figures(name, system, "qpsk", channel={"name": "rayleigh"}, snr_db=30) for name in ("auto", "ls"))
    assert ours["nmse_eff_db"] < plain["nmse_eff_db"] - 3
    assert ours["predicted_cascade_db"] > -6
    assert ours["diverged"] == 0


@pytest.mark.slow
def test_too_few_usable_modes_show_in_the_variances():
    channel = {"name": "multipath", "los_share": 0.999, "diffuse_share": 0.001}
    found = figures("auto", SCHEDULE | {"antennas": 64, "elements": 32}, "qpsk", channel=channel, snr_db=15, trials=2)
    assert found["nmse_x_db"] < found["predicted_x_db"] + 4
    assert found["nmse_cascade_db"] < found["predicted_cascade_db"] + 6


@pytest.mark.slow
def test_too_few_usable_modes_show_in_the_status_or_the_variances():
    channel = {"name": "multipath", "los_share": 0.999, "diffuse_share": 0.001}
    system = SCHEDULE | {"antennas": 64, "elements": 32}
    drawn = rismp_torch.simulate(channel=channel, signal="qpsk", system=system, snr_db=15, trials=4)
    found = rismp_torch.estimate(**drawn.observed)
    error = nmse_db(found.cascade.flatten(2), (drawn.h_r[..., None] * drawn.h_b[:, None]).flatten(2))
    assert (error - 10 * found.predicted_nmse("cascade").log10().numpy()).max() < 4
    assert (found.status == Status.POOR_FIT)[error > -20].all()


@pytest.mark.parametrize("algorithm", ["bamp", "butamp", "bigamp_ls"])
def test_the_papers_receivers_gain_from_a_high_snr_and_know_their_errors(algorithm):
    usual, high = (figures(algorithm, SMALL, snr_db=snr_db) for snr_db in (20, 50))
    assert high["diverged"] == 0
    assert high["nmse_hb_db"] < usual["nmse_hb_db"] - 25
    assert high["nmse_x_db"] < usual["nmse_x_db"] - 15
    assert high["nmse_hr_db"] < usual["nmse_hr_db"]
    for name in ("hb", "hr"):
        assert abs(usual[f"nmse_{name}_db"] - usual[f"predicted_{name}_db"]) < 3.5


@pytest.mark.parametrize("bits", [2, 4, 6, 8])
def test_nr_llrs_are_sionnas(bits):
    mapping = pytest.importorskip("sionna.phy.mapping")
    y = torch.from_numpy(normal(np.random.default_rng(0), 1, 1, 20)).to(torch.complex64)
    ours = Constellation(f"{2**bits}qam").llr(Message(torch.tensor(10.0), 10 * y))
    theirs = mapping.Demapper("app", "qam", bits)(y, torch.tensor(0.1))
    torch.testing.assert_close(rismp_torch.nr_llr(ours).flatten(), theirs.flatten(), atol=1e-3, rtol=1e-3)


def test_states_of_a_two_phase_surface_are_named_and_a_true_on_off_schedule_is_not():
    sizes = (16, 32, 4, 48)
    signed = link(sizes=sizes, snr_db=10, phases=lambda random: np.sign(random.real + random.imag))
    states = (signed.phases < 0).astype(int)
    assert "states" in receive(signed, phases=states)[2]
    assert not receive(link(sizes=sizes, snr_db=10, phases=lambda _: states))[2]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::rismp_torch.SetupWarning")
def test_a_joint_fit_finds_the_symbols_or_says_that_it_has_not():
    system = {"ris_shape": (8, 8), "bs_shape": (4, 8), "phase_bits": 2} | SCHEDULE
    channel = {"name": "multipath", "bs_paths": 2, "diffuse_share": 0.01}
    drawn = rismp_torch.simulate(channel=channel, signal="qpsk", system=system, snr_db=15, trials=1, seed=1000)
    found = rismp_torch.estimate(**drawn.observed, algorithm="scheduled_em")
    assert rismp_torch.score(drawn, found)["ber"] < 0.05 or found.status == Status.POOR_FIT


@pytest.mark.parametrize("algorithm", ["scheduled_em", "parafac_ls"])
def test_a_signal_below_the_noise_does_not_look_certain(algorithm):
    found, error, _ = receive(link(sizes=(8, 16, 4, 32), hold=(16, 4), snr_db=-5), algorithm=algorithm)
    assert error < 10 * np.log10(found.predicted_nmse("cascade").item()) + 4


@pytest.mark.filterwarnings("ignore::rismp_torch.SetupWarning")
def test_hops_that_split_their_scale_unevenly_keep_their_learned_priors():
    channel = {"name": "multipath", "bs_paths": 1, "diffuse_share": 0.01}
    system = SCHEDULE | {"antennas": 32, "elements": 64}
    assert figures("known_symbols", system, "qpsk", channel=channel, snr_db=15, trials=16)["nmse_cascade_db"] < -20
