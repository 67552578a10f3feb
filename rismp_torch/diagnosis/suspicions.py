"""Signs that a caller's arrays do not mean what they are taken to mean. Each gives a warning's text."""

import math

import torch

from rismp_torch.impairments.registry import SHIFT, SWAPPED
from rismp_torch.impairments.settings import PhaseNoise, is_adrift
from rismp_torch.numerics.tensors import abs2, frame_mean, positive, power, rms, widen
from rismp_torch.problem.estimate import Estimate
from rismp_torch.problem.inputs import Frames
from rismp_torch.problem.losses import clipped_samples, without_losses
from rismp_torch.problem.noise import noise_range, rank_range
from rismp_torch.problem.solution import Status

_ENOUGH = 32  # It takes this many samples for a pattern not to be chance.
_IDLE = 0.02  # A subcarrier is idle if its power varies under this share of the median's. Fades are seldom so deep.
_LOUD_NOISE = 0.2  # A learned noise level above this share of y's power may hide a wrong model.


def _coded_phases(frames: Frames) -> list[str]:
    phases = frames.phases
    if not frames.y.is_complex() or (phases.is_complex() and phases.imag.any()):
        return []
    values = phases.real.abs()
    largest = values.max().item()
    # A real coefficient is at most 1, or a scaled ±1 or on-off pattern.
    if largest <= 1 + 1e-6 or (
        (((values - largest).abs() < 1e-6 * largest) | (values == 0)).all()
        and not math.isclose(largest % 90, 0)
        and not math.isclose(largest, math.pi, rel_tol=1e-3)
    ):
        return []
    if largest > 32:
        kind, cure = "angles in degrees", "exp(1j * pi / 180 * phases)"
    elif (values == values.round()).all():
        kind, cure = "a controller's states", "exp(2j * pi * phases / number_of_states)"
    else:
        kind, cure = "angles in radians", "exp(1j * phases)"
    return [f"phases is real and reaches {largest:.3g}, like {kind}, but is taken as coefficients; if so, pass {cure}"]


def _plain_signs(frames: Frames) -> list[str]:
    """Return warnings for faults that show in y itself and that no receiver mends unasked."""
    y = widen(frames.y)
    sizes = frames.sizes.unfolded(frames.band)
    found = []
    if not y.is_complex() and y[0].numel() >= _ENOUGH and ((y < 0).all() or (y > 0).all()) and sizes.phase_blocks > 1:
        found.append(
            "y is real and of one sign, like readings of powers in dBm or of magnitudes; the model needs I and Q"
        )
    by_slot = abs2(y).mean(1)
    is_noiseless = frames.noise_var is not None and not frames.noise_var.any()
    if sizes.phase_blocks < _ENOUGH / 2:
        return found
    levels = by_slot.view(len(y), sizes.subcarriers or 1, sizes.phase_blocks, -1).mean(3)
    # Noise alone would make a setting's power vary by more than this.
    chance = (sizes.antennas * sizes.slots / sizes.phase_blocks * (sizes.subcarriers or 1)) ** -0.5
    if (levels.mean(1).std(1) < 0.01 * chance * levels.mean((1, 2))).any() and not is_noiseless and sizes.elements > 1:
        found.append(
            "y has the same power under every setting, as after automatic gain control; use impairments=['gain']"
        )
    if frames.band is not None and frames.data_mask is None and len(idle := _idle_subcarriers(frames, levels)):
        listed = ", ".join(str(frames.band.subcarriers[place]) for place in idle[:8])
        found.append(
            f"subcarriers {listed} ignore the settings, like guards or DC; drop them, or give data_mask or valid"
        )
    return found


def _idle_subcarriers(frames: Frames, levels: torch.Tensor) -> list[int]:
    """Return the places whose power (B, F, P) hardly follows the settings, though they should carry something."""
    assert frames.band is not None
    sent = frames.band.unfold("pilots", frames.pilots).abs().amax((0, 2, 3)) > 0
    has_data = len(frames.band.pilot_slots) < frames.band.slots
    spread = levels.std(2).mean(0)
    idle = ((spread < _IDLE * spread.median()) & levels.any(2).any(0)).nonzero()[:, 0].tolist()
    if has_data or frames.band.is_comb:
        return idle
    return [place for place in idle if sent[frames.band.pilot_places.index(place)]]


def before_receiving(frames: Frames, mends_losses: bool) -> list[str]:
    """Return the warnings that the arrays alone give. Lost and clipped samples get one, unless ``mends_losses``."""
    sizes = frames.sizes
    if frames.combiners is not None:
        return _coded_phases(frames) * (frames.surface is None)  # The other tests need each antenna's own samples.
    frames, has_lost, has_clipped = without_losses(frames)
    found = _coded_phases(frames) * (frames.surface is None) + _plain_signs(frames)
    if has_lost.any() and not mends_losses:
        found.append("samples of y are exactly 0 or hold one value, like lost ones; leave them out with valid")
    is_clipped = (
        frames.cells is None
        and (frames.noise_var is None or frames.noise_var.all())
        and frame_mean(clipped_samples(frames.y) * 1.0).max() > 0.1
    )
    if is_clipped or (has_clipped.any() and not mends_losses):
        found.append(
            "samples of y stand at its largest value, as after clipping; give adc, or leave them out with valid"
        )
    if not frames.y.is_complex() and any(
        array.is_complex() and array.imag.any() for array in (frames.pilots, frames.phases)
    ):
        found.append(
            "y is real, but the pilots or the phases are complex; if it holds I and Q interleaved or stacked, pass "
            "I + 1j * Q"
        )
    if sizes.users > max(sizes.pilots, sizes.antennas):
        found.append(f"pilots is read as {sizes.users} users in {sizes.pilots} slots; is it transposed? It is (M, Tp)")
    return found


def _looks_transposed(frames: Frames, noise_var: torch.Tensor) -> bool:
    """Tell whether y, or the pattern of the pilots, changes as often as ``phases`` has columns."""
    sizes = frames.sizes
    if frames.band or sizes.elements <= sizes.phase_blocks or sizes.slots % sizes.elements:
        return False
    if (finer := rank_range(widen(frames.y), sizes.users, sizes.elements)) is not None:
        return bool((2 * finer[2] < noise_var).any())
    hold = sizes.slots // sizes.elements
    slots = set(frames.pilot_slots)
    return sizes.pilots < sizes.slots and {(slot + hold) % sizes.slots for slot in slots} == slots


def _looks_like_states(frames: Frames, found: Estimate) -> bool:
    """Tell whether a schedule of 0 and 1 lacks the channel common to all blocks, which switching elements on gives.

    The hops can absorb that difference to a surface of ±1, so the fit does not show it.
    """
    phases = frames.phases
    if phases.is_complex() or frames.band or not ((phases == 0) | (phases == 1)).all():
        return False
    common, expected = (
        power(array.mean(1, keepdim=True)) / positive(power(array)) for array in (widen(found.h_eff), phases.double())
    )
    blocks = frames.sizes.phase_blocks
    return bool(((common < expected / 4 + 1 / blocks) & (expected > 4 / blocks)).all())


def _misfits(frames: Frames, found: Estimate, direct_path: bool) -> list[str]:
    """Return the likely causes of a fit that a schedule of phases does not explain. ``found`` has one batch axis."""
    sizes = frames.sizes
    noise_var = found.noise_var.double().view(-1, 1, 1)
    poor = int((found.status == Status.POOR_FIT).sum())
    unfit = f"{poor} of {len(noise_var)} frames do not fit the model"
    if frames.combiners is not None:
        return [f"{unfit}. Perhaps combiners is conjugated: y is Wᴴ times the antennas' signal"] * bool(poor)
    if sizes.unfolded(frames.band).phase_blocks == 1 or found.h_r is None:
        symptom = "they leave far more of y than noise_var, or the learned noise, accounts for"
        return [f"{unfit}: {symptom}; check noise_var, the pilots and any known_rows"] * bool(poor)
    loud = noise_var * found.residual.view(-1, 1, 1).clamp_min(1) > _LOUD_NOISE * power(widen(frames.y))
    transposed = (
        f"phases is transposed: it is (P, N), so read as {sizes.phase_blocks} settings of {sizes.elements} elements"
    )
    if loud.any() and _looks_transposed(frames, noise_var * found.residual.view(-1, 1, 1).clamp_min(1)):
        return [f"y's channel seems to change {sizes.elements} times, so perhaps {transposed}", *[unfit] * bool(poor)]
    if poor:
        causes = ["phases holds states, or conjugated coefficients", "the schedule is early or late"]
        causes += ["pilot_slots is missing or wrong"] * (sizes.pilots < sizes.slots)
        causes += [transposed] * (sizes.slots % sizes.elements == 0 and not frames.band)
        causes += ["there is a direct path (direct_path)"] * (not direct_path)
        shares_data_slots = sizes.users > 1 and sizes.pilots < sizes.slots
        causes += ["the channel has too few usable modes for the users"] * shares_data_slots
        causes += ["the users move fast (give doppler), or the radio has a strong fault (name it in impairments)"]
        causes += ["the elements are coupled (Surface), or reflect interference (impairments='surface_noise')"]
        causes += ["noise_var is too small"] * (frames.noise_var is not None)
        return [f"{unfit}. Perhaps {'; or '.join([*causes, 'signal is wrong'])}. See docs/captures.md"]
    if _looks_like_states(frames, found):
        return [
            "phases holds 0 and 1, which are taken as off and on, but y's channel averages to nearly zero over the "
            "settings; if they are the states of a surface of +1 and -1, pass 1 - 2 * phases"
        ]
    if frames.noise_var is None and loud.any() and (noise_range(widen(frames.y) / rms(frames.y), frames)[1] == 0).any():
        return [
            "much of y is left unexplained, and this frame cannot tell noise from a wrong schedule; give noise_var, "
            "or hold each setting for more pilots than there are users"
        ]
    return []


def after_receiving(frames: Frames, found: Estimate, direct_path: bool) -> list[str]:
    """Return what is to be warned of in ``found``, which has one batch axis."""
    if (swapped := (found.fitted or {}).get(SWAPPED)) is not None and swapped.any():
        return [
            f"I and Q look swapped in {int(swapped.sum())} of {len(swapped)} frames, or y or the phases are "
            f"conjugated, so their estimates are zero; pass y.imag + 1j * y.real or the conjugate"
        ]
    warnings = _misfits(frames, found, direct_path)
    if (lag := (found.impairments or {}).get(SHIFT)) is not None and (lag == -1).all() and 0 not in frames.pilot_slots:
        warnings.append(
            "pilot_slots may count from 1: the pilots lie one slot before them, so y and x were shifted by a slot; "
            "if so, count from 0, or for a file set first_slot=1"
        )
    if (jumps := (found.impairments or {}).get(PhaseNoise.name)) is not None and (adrift := is_adrift(jumps)).any():
        warnings.append(
            f"the phase jumps at random between settings in {int(adrift.sum())} of {len(adrift)} frames, so y fixes "
            f"their channels only up to a common phase; unless impairments names 'phase_noise', they are shrunk to zero"
        )
    if (angles := (found.impairments or {}).get("rotation")) is not None:
        warnings.append(
            f"the data lie on the constellation rotated by {angles[angles.abs().argmax()].rad2deg():.0f} degrees, and "
            f"the bits are those of its points so rotated; to fix the labels yourself, pass your own points as signal"
        )
    return warnings
