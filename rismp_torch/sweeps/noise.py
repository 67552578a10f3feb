"""A point's noise, from whichever of the SNR, Eb/N0, a noise power or a link budget its settings give."""

import math
from typing import Any

from rismp_torch.errors import InputError
from rismp_torch.priors import Constellation, Prior
from rismp_torch.scenario.coding import Codebook
from rismp_torch.sweeps.settings import Settings


def fixed_noise(settings: Settings) -> float | None:
    """Return the noise power, over that of a symbol, if it is set in place of the SNR."""
    given = [key for key in ("noise_var", "power_dbm", "ebno_db") if getattr(settings, key) is not None]
    if len(given) > 1:
        raise InputError(f"{given[0]} and {given[1]} both set the noise; give one of them")
    if (settings.power_dbm is None) != (settings.noise_dbm is None):
        raise InputError("a link budget needs both power_dbm and noise_dbm")
    if settings.snr_db is None and not given:
        raise InputError("nothing sets the noise; give snr_db, ebno_db, noise_var, or power_dbm and noise_dbm")
    if settings.power_dbm is None or settings.noise_dbm is None:
        return settings.noise_var
    return 10 ** ((settings.noise_dbm - settings.power_dbm) / 10)


def noise_levels(settings: Settings, signal: Prior, code: Codebook | None, symbols_a_slot: float) -> dict[str, Any]:
    """Return ``snr_db`` and, with a code or if it is set, ``ebno_db``. Eb is per antenna, pilots included."""
    if fixed_noise(settings) is not None:
        return {"snr_db": None}
    if settings.ebno_db is None and code is None:
        return {"snr_db": settings.snr_db}
    if not isinstance(signal, Constellation) or not symbols_a_slot:
        raise InputError("ebno_db needs data slots, and a signal that carries bits, such as signal=qpsk")
    bits = signal.bits_per_symbol if code is None else code.blocks * code.message_bits / code.slots
    offset = 10 * math.log10(bits * symbols_a_slot)
    if settings.ebno_db is None:
        return {"snr_db": settings.snr_db, "ebno_db": round((settings.snr_db or 0) - offset, 3)}
    return {"snr_db": round(settings.ebno_db + offset, 3), "ebno_db": settings.ebno_db}
