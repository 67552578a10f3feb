"""The names that ``signal`` takes, and each constellation's bits."""

import re

from rismp_torch.errors import InputError

AXES_AND_BITS = {"bpsk": (1, 1), "qpsk": (2, 1), "16qam": (2, 2), "64qam": (2, 3), "256qam": (2, 4), "1024qam": (2, 5)}
PSK_BITS = {f"{2**bits}psk": bits for bits in range(3, 7)}
_ALIASES = {"2psk": "bpsk", "4psk": "qpsk", "4qam": "qpsk"}
SIGNALS = ("gaussian", *AXES_AND_BITS, *PSK_BITS)


def signal_name(name: str) -> str:
    """Return the name in `SIGNALS` for one written in any case or order, such as ``16-QAM`` or ``QAM16``."""
    plain = re.sub(r"^(qam|psk)(\d+)$", r"\2\1", re.sub(r"[-_\s]", "", name.lower()))
    if (plain := _ALIASES.get(plain, plain)) not in SIGNALS:
        raise InputError(f"signal must be one of {', '.join(SIGNALS)}, not {name!r}")
    return plain
