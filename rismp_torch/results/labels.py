"""The words in a figure. Ours may hold formulas; a user's are plain text unless formulas are asked for."""

import re
from collections.abc import Mapping, Sequence

from rismp_torch.errors import InputError

RECEIVERS = {
    "bamp": "BAMP",
    "butamp": "BUTAMP",
    "bvamp": "BVAMP",
    "scheduled_em": "Joint EM",
    "path_em": "Path EM",
    "omp": "OMP",
    "ds_omp": "DS-OMP",
    "bigamp_ls": "BiG-AMP + LS",
    "parafac_ls": "Hops on the pilots + LS",
    "parafac_als": "PARAFAC ALS",
    "polar_omp": "Polar-domain OMP",
    "sbl": "SBL",
    "ls": "LS",
    "cascade_ls": "Cascade LS",
    "cascade_lmmse": "Cascade LMMSE",
    "krf": "Khatri–Rao",
    "three_phase": "Three-phase estimator",
}
REFERENCES = {
    "bound": "Bound",
    "crb": "Cramér–Rao bound",
    "true_channel": "True channel",
    "true_channel_lmmse": "True channel, LMMSE",
    "known_symbols": "All symbols known",
    "oracle_ls": "LS on the true paths",
    "state_evolution": "State evolution",
}
_HB, _HR, _TP, _KP = (rf"${letter}_\mathrm{{{index}}}$" for letter, index in ("Hb", "Hr", "Tp", "Kp"))
_SYMBOLS = {
    "snr_db": "SNR (dB)",
    "ebno_db": r"$E_\mathrm{b}/N_0$ (dB)",
    "power_dbm": "Power (dBm)",
    "channel.doppler": "Doppler shift (cycles a slot)",
    "noise_var": "Noise power",
    "system.antennas": "K",
    "system.slots": "T",
    "system.elements": "N",
    "system.users": "M",
    "system.pilots": _TP,
    "system.known_rows": _KP,
    "system.phase_blocks": "P",
    "system.subcarriers": "F",
    "algorithm.share_band": "shared paths",
    "algorithm.inner_damping": "inner damping",
    "code.rate": "code rate",
    "code.feedback": "decoder rounds",
}
_UNITS = {"db": "(dB)", "dbm": "(dBm)", "deg": "(degrees)"}
_AXES = {
    "channel.distance": "Nearest source (wavelengths)",
    "system.pilots": f"Pilot slots {_TP}",
    "system.known_rows": f"Known rows {_KP}",
    "system.phase_blocks": "RIS settings P",
    "system.antennas": "Antennas K",
    "system.slots": "Slots T",
    "system.elements": "RIS elements N",
    "system.users": "Users M",
    "system.subcarriers": "Subcarriers F",
    "system.chains": "Radio chains R",
    "system.block_pilots": "Pilots for each setting",
    "system.block_slots": "Slots for each setting",
    "channel.density": "Share of non-zero entries",
    "channel.visible": "Visible share of the surface",
    "channel.spacing": "Element spacing (wavelengths)",
    "solved": "Share of solved trials",
    "predicted_x_db": "Predicted NMSE of $X$ (dB)",
    "predicted_hb_db": f"Predicted NMSE of {_HB} (dB)",
    "predicted_hr_db": f"Predicted NMSE of {_HR} (dB)",
    "predicted_cascade_db": "Predicted NMSE of the cascade (dB)",
    "nmse_x_db": "NMSE of $X$ (dB)",
    "nmse_hb_db": f"NMSE of {_HB} (dB)",
    "nmse_hr_db": f"NMSE of {_HR} (dB)",
    "nmse_hd_db": "NMSE of the direct path (dB)",
    "nmse_cascade_db": "NMSE of the cascade (dB)",
    "nmse_eff_db": rf"NMSE of {_HR}$\,\Phi\,${_HB} (dB)",
    "residual_db": "Residual over the noise (dB)",
    "fer": "Frame error rate",
    "bler": "Block error rate",
    "coded_ber": "Coded bit error rate",
    "rate": "Sum rate (bits a slot)",
    "rate_net": "Sum rate net of pilots (bits a slot)",
    "rate_true": "Sum rate with the true channel",
    "rate_random": "Sum rate with random phases",
    "ber": "Bit error rate",
    "iteration": "Iteration",
    "iterations": "Iterations",
    "start_iterations": "Iterations on the known rows",
    "joint_iterations": "Iterations on all rows",
    "diverged": "Diverged trials",
}


def axis_label(key: str) -> str:
    """Return the label for a setting or a figure. One without a name of its own is spelt out from its key."""
    if key in _AXES or key in _SYMBOLS:
        return (_SYMBOLS | _AXES)[key]
    *words, last = re.split(r"[._]", key.removeprefix("system.").replace("$", r"\$"))
    text = " ".join([*words, _UNITS.get(last, last)])
    return text[:1].upper() + text[1:]


def check_formulas(*texts: str | None) -> None:
    """Raise `InputError` for a text whose ``$...$`` matplotlib cannot set."""
    from matplotlib.mathtext import MathTextParser

    for text in filter(None, texts):
        try:
            MathTextParser("path").parse(text if text.count("$") % 2 == 0 else "")
        except ValueError as error:
            raise InputError(f"plot.math=true, but {text!r} is no formula: {str(error).splitlines()[-1]}") from None


def legend_entry(name: Sequence[tuple[str, str]], display_names: Mapping[str, str], math: bool) -> tuple[str, bool]:
    """Return the entry for a curve that `Results.series` has named, and whether it holds formulas."""
    has_formulas = math or any("$" in _SYMBOLS.get(key, "") for key, _ in name)
    parts = []
    for key, value in name:
        value = (RECEIVERS | REFERENCES | dict(display_names)).get(value, value) if key == "algorithm" else value
        value = value.replace("$", r"\$") if has_formulas and not math else value
        parts.append(
            value if key in ("algorithm", "label", "system.protocol") else f"{_SYMBOLS.get(key, key)} = {value}"
        )
    return ", ".join(parts), has_formulas
