"""The literature's ways to train a RIS. Each returns ``(phases, pilots)``, (T, N) and (M, T), ready for `estimate`.

``slots`` is the whole length T; by default the shortest that determines the cascade and a direct path. All protocols
send the same power in each slot, that of M users at power 1, so they compare at equal energy. Random phases come
from ``seed``, and have ``bits`` bits or are continuous.
"""

from typing import Any

import numpy as np

from rismp_torch.errors import InputError
from rismp_torch.problem.checks import check_count

__all__ = ["blocks", "every_slot", "in_turn", "on_off", "three_phase", "two_phase"]

Training = tuple[np.ndarray, np.ndarray]


def _length(name: str, sizes: tuple[int, int, int], slots: int | None, shortest: int, least: int | None = None) -> int:
    """Return T: ``slots``, or by default ``shortest``. Refuse fewer slots than ``least``, or else than ``shortest``."""
    if slots is not None and check_count("slots", slots) < (least or shortest):
        raise InputError(
            f"{name} needs at least {least or shortest} slots (system.pilots) for {sizes[0]} antennas, {sizes[1]} "
            f"elements and {sizes[2]} users, not {slots}"
        )
    return slots or shortest


def _rounds(antennas: int, elements: int, users: int) -> int:
    """Check the sizes, and return ⌈N / K⌉: the slots that K antennas need to measure one more user's N gains."""
    for name, size in (("antennas", antennas), ("elements", elements), ("users", users)):
        check_count(name, size)
    return -(-elements // antennas)


def _dft(rows: int, columns: int) -> np.ndarray:
    """Return the first rows and columns of the square DFT matrix whose size is the larger of the two counts."""
    return np.exp(-2j * np.pi * np.outer(np.arange(rows), np.arange(columns)) / max(rows, columns))


def _random(seed: Any, bits: int | None, *shape: int) -> np.ndarray:
    turns = np.random.default_rng(seed).random(shape)
    return np.exp(2j * np.pi * (turns if bits is None else np.floor(turns * 2**bits) / 2**bits))


def _cycled(rows: np.ndarray, count: int) -> np.ndarray:
    return rows[np.arange(count) % len(rows)]


def blocks(
    antennas: int, elements: int, users: int, slots: int | None = None, *, seed: Any = 0, bits: int | None = None
) -> Training:
    """Random settings, each held for one round of orthogonal pilots."""
    _rounds(antennas, elements, users)
    settings = 1 + -(-elements * (antennas + users - 1) // (antennas * users))
    length = _length("blocks", (antennas, elements, users), slots, users * settings, 1)
    phases = _random(seed, bits, -(-length // users), elements).repeat(users, 0)
    return phases[:length], _cycled(_dft(users, users), length).T


def every_slot(
    antennas: int, elements: int, users: int, slots: int | None = None, *, seed: Any = 0, bits: int | None = None
) -> Training:
    """A new random setting and new QPSK symbols in each slot, as in compressed sensing."""
    shortest = users + elements + (users - 1) * _rounds(antennas, elements, users)
    length = _length("every_slot", (antennas, elements, users), slots, shortest, 1)
    rng = np.random.default_rng(seed)
    return _random(rng, bits, length, elements), _random(rng, 2, users, length)


def in_turn(
    antennas: int, elements: int, users: int, slots: int | None = None, *, seed: Any = 0, bits: int | None = None
) -> Training:
    """One user at a time under random settings, the first for longest. Further slots are shared evenly."""
    counts = np.array([elements + 1] + [_rounds(antennas, elements, users) + 1] * (users - 1))
    length = _length("in_turn", (antennas, elements, users), slots, int(counts.sum()))
    counts += np.bincount(np.arange(length - counts.sum()) % users, minlength=users)
    return _random(seed, bits, length, elements), np.repeat(np.eye(users), counts, 1) * users**0.5 + 0j


def on_off(antennas: int, elements: int, users: int, slots: int | None = None) -> Training:
    """Mishra and Johansson's: the surface off, then one element on at a time. Further slots repeat that cycle."""
    _rounds(antennas, elements, users)
    length = _length("on_off", (antennas, elements, users), slots, users * (elements + 1))
    phases = np.eye(elements + 1)[:, 1:].repeat(users, 0) + 0j
    return _cycled(phases, length), _cycled(_dft(users, users), length).T


def three_phase(antennas: int, elements: int, users: int, slots: int | None = None) -> Training:
    """Wang, Liu and Cui's: the surface off; the first user under DFT settings; each other user with K elements on.

    At the shortest lengths, a user's last few elements share a slot with the next user's first. Further slots are
    shared evenly among the three phases.
    """
    rounds = _rounds(antennas, elements, users)
    packed = max(users - 1, -(-(users - 1) * elements // antennas))
    length = _length("three_phase", (antennas, elements, users), slots, users + elements + packed)
    is_packed = length < users + elements + (users - 1) * rounds
    third = packed if is_packed else (users - 1) * rounds
    counts = np.array([users, elements, third])
    counts += np.bincount((np.arange(length - counts.sum()) + 1) % (2 + (users > 1)), minlength=3)
    # For each user after the first and each element, the slot of the third phase that measures it: (M − 1, N).
    turn = (
        np.arange(users - 1)[:, None] * (elements if is_packed else rounds * antennas) + np.arange(elements)
    ) // antennas
    is_measured = turn == (np.arange(counts[2]) % max(third, 1))[:, None, None]
    senders = np.c_[np.zeros(counts[2]), is_measured.any(2)].T
    phases = np.r_[np.zeros((counts[0], elements)), _dft(counts[1], elements), is_measured.any(1)]
    alone = np.eye(users)[:, [0] * counts[1]]
    return phases, np.c_[_dft(users, counts[0]), alone * users**0.5, senders * np.sqrt(users / senders.sum(0))]


def two_phase(
    antennas: int, elements: int, users: int, slots: int | None = None, *, seed: Any = 0, bits: int | None = None
) -> Training:
    """Guo and Lau's: a few DFT settings with all users' pilots, then the others with one slot that all users share.

    The first setting is also sent negated, for the direct path. Further slots give more settings all users' pilots.
    """
    full = _rounds(antennas, elements, users)
    shortest = (full + 1) * users + elements - full
    length = _length("two_phase", (antennas, elements, users), slots, shortest)
    full = min(full + (length - shortest) // max(users - 1, 1), elements)
    rows = _random(seed, bits, elements) * _dft(elements, elements)
    phases = np.r_[np.r_[-rows[:1], rows[:full]].repeat(users, 0), rows[full:]]
    pilots = np.r_[np.tile(_dft(users, users), (full + 1, 1)), np.ones((elements - full, users))]
    return _cycled(phases, length), _cycled(pilots, length).T
