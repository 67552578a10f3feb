"""Random small links that none of the package's channels draws: ``python -m benchmarks.survey [FIRST COUNT]``.

Each is received with default settings, and judged against ridge regression on the pilots that is told all powers. A
frame is *behind* if it is over 1.5 dB worse than that, and *oversure* if it is over 6 dB worse than it predicts.
"""

import sys
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

import rismp_torch

KINDS = ("schedule", "known rows", "band")


def _normal(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def _hop(rng: np.random.Generator, shapes: Any, tones: np.ndarray, scattering: tuple[int, float, float]) -> np.ndarray:
    """Return (F, rows, columns) at unit power: clusters of rays between two arrays, and a direct ray."""
    clusters, spread, line_of_sight = scattering
    cluster = np.r_[0, np.repeat(np.arange(1, clusters + 1), 6)]
    powers = rng.exponential(size=clusters + 1)[cluster[1:]]
    gains = np.r_[
        np.sqrt(line_of_sight), _normal(rng, len(powers)) * np.sqrt((1 - line_of_sight) * powers / powers.sum())
    ]
    responses = []
    for shape in shapes:
        cosines = rng.uniform(-1, 1, (clusters + 1, len(shape)))[cluster] + rng.normal(
            0, spread, (len(cluster), len(shape))
        )
        responses.append(np.exp(1j * np.pi * cosines @ np.indices(shape).reshape(len(shape), -1)))
    delays = np.exp(-1j * np.outer(tones, rng.uniform(0, 1.5, clusters + 1)[cluster]))
    hop = np.einsum("fr,rk,rn->fkn", delays * gains, *responses)
    return hop / np.sqrt(np.mean(abs(hop) ** 2))


@dataclass(frozen=True)
class Link:
    """`estimate`'s arguments, the truth that is scored, ridge regression's estimate of it, and a description."""

    arguments: dict[str, Any]
    scored: str
    truth: np.ndarray
    ridge: np.ndarray
    text: str


def _scheduled(rng: np.random.Generator, subcarriers: int, largest: int) -> Link:
    def pick(*options: Any) -> Any:
        return options[rng.integers(len(options))]

    ris, antennas, users = pick(*[(4, 4), (3, 8), (6, 8)][:largest]), pick(1, 2, 4, 12), pick(1, 2, 3, 6)
    elements, snr_db, direct_db = ris[0] * ris[1], pick(-5, 5, 15, 30, 60), pick(None, None, -10, 20)
    settings, pilots, data = (
        int(elements * pick(0.3, 0.5, 0.8, 1.5)),
        users + pick(0, 0, 1),
        pick(0, 0, 6) * (users <= antennas),
    )
    tones, scattering = np.arange(subcarriers), (pick(1, 4, 16), pick(0.005, 0.05, 0.2), pick(0, 0.5, 0.9))
    h_r = _hop(rng, ((antennas,), ris), tones, scattering)
    powers = 10 ** (-np.linspace(0, pick(0, 10, 25), users) / 10)
    h_b = np.concatenate([_hop(rng, (ris, (1,)), tones, scattering) for _ in powers], -1) * np.sqrt(powers)
    direct = elements * powers * (0 if direct_db is None else 10 ** (direct_db / 10))
    levels = pick(2, 4, 256)
    phases = np.exp(2j * np.pi * rng.integers(levels, size=(settings, elements)) / levels)
    x = (1 + 1j) / np.sqrt(2) * 1j ** rng.integers(4, size=(subcarriers, settings, users, pilots + data))
    x[..., :pilots] = codes = np.exp(2j * np.pi * np.outer(np.arange(users), np.arange(pilots)) / pilots)
    reflected = np.einsum("fkn,pn,fnm->fpkm", h_r, phases, h_b) @ x
    noise_var = np.mean(abs(reflected) ** 2) * 10 ** (-snr_db / 10)
    y = (
        reflected
        + _normal(rng, antennas, users) * np.sqrt(direct) @ x
        + np.sqrt(noise_var) * _normal(rng, *reflected.shape)
    )

    blocks, gram = y[..., :pilots] @ codes.conj().T / pilots, phases @ phases.conj().T
    spreads = powers[:, None, None] * gram + direct[:, None, None] + noise_var / pilots * np.eye(settings)
    ridge = np.einsum("m,pn,mpq,fqkm->fknm", powers, phases.conj(), np.linalg.inv(spreads), blocks, optimize=True)
    arguments = {
        "pilots": np.tile(codes, settings),
        "phases": phases,
        "signal": "qpsk",
        "direct_path": direct_db is not None,
    }
    arguments |= {
        "pilot_slots": np.tile(np.arange(pilots + data) < pilots, settings),
        "noise_var": pick(noise_var, None),
    }
    arguments |= pick({}, {"ris_shape": ris, "bs_shape": (antennas,)}) | (
        {"subcarriers": tones} if subcarriers > 1 else {}
    )
    y, band = y.transpose(0, 2, 1, 3).reshape(subcarriers, antennas, -1), slice(None) if subcarriers > 1 else 0
    text = (
        f"K={antennas} N={elements} M={users} P={settings} pilots={pilots} data={data} {snr_db} dB direct={direct_db}"
    )
    text += f" shape={'ris_shape' in arguments} told={arguments['noise_var'] is not None}"
    return Link(arguments | {"y": y[band]}, "cascade", (h_r[..., None] * h_b[:, None])[band], ridge[band], text)


def _known_rows(rng: np.random.Generator) -> Link:
    """One setting and sparse hops. Ridge regression finds Hb from the known rows and the pilots."""
    elements, density, snr_db = int(rng.choice([16, 32])), rng.choice([0.15, 0.3]), rng.choice([0, 10, 20, 40])
    users, known = int(elements * rng.choice([0.5, 0.75])), int(elements * rng.choice([0.75, 1.25]))
    antennas, pilots = 2 * known, users + int(rng.choice([0, 8]))
    h_r, h_b = (
        _normal(rng, *shape) * (rng.random(shape) < density) for shape in ((antennas, elements), (elements, users))
    )
    x, phases = _normal(rng, users, 2 * pilots), 1j ** rng.integers(4, size=elements)
    clean = h_r * phases @ h_b @ x
    noise_var = np.mean(abs(clean) ** 2) * 10 ** (-snr_db / 10)
    y, rows = clean + np.sqrt(noise_var) * _normal(rng, *clean.shape), h_r[:known] * phases
    sent = np.kron(rows, x[:, :pilots].T)
    gram = sent.conj().T @ sent + noise_var / density * np.eye(elements * users)
    ridge = np.linalg.solve(gram, sent.conj().T @ y[:known, :pilots].ravel()).reshape(elements, users)
    arguments = {"y": y, "pilots": x[:, :pilots], "phases": phases, "known_rows": h_r[:known]}
    text = f"K={antennas} Kp={known} N={elements} M={users} pilots={pilots} density={density} {snr_db} dB"
    return Link(arguments | {"noise_var": noise_var if rng.random() < 0.5 else None}, "h_b", h_b, ridge, text)


def draw(kind: str, seed: int, largest: int = 3) -> Link:
    """Return the link of one of the `KINDS` for ``seed``, on one of the first ``largest`` surfaces."""
    rng = np.random.default_rng([KINDS.index(kind), seed])
    return _known_rows(rng) if kind == "known rows" else _scheduled(rng, 1 if kind == "schedule" else 6, largest)


def judge(link: Link, **changes: Any) -> tuple[float, float, float]:
    """Return the true NMSE, the predicted one and ridge regression's, in dB."""
    with warnings.catch_warnings(action="ignore", category=rismp_torch.SetupWarning):
        found = rismp_torch.estimate(**link.arguments | changes)
    ours, ridge = (
        np.sum(abs(each - link.truth) ** 2) / np.sum(abs(link.truth) ** 2)
        for each in (getattr(found, link.scored).numpy(), link.ridge)
    )
    return tuple(10 * np.log10([ours, found.predicted_nmse(link.scored).item(), ridge]))


def main() -> None:
    """Print each frame that breaks a rule, and a summary of each kind. Bands are slow, and get a quarter as many."""
    first, count = map(int, sys.argv[1:] or (0, 200))
    for kind in KINDS:
        figures = []
        for seed in range(first, first + (count // 4 if kind == "band" else count)):
            link = draw(kind, seed)
            figures.append(each := judge(link))
            if not each[0] <= min(each[2] + 1.5, each[1] + 6):
                print(
                    "  seed {}: true {:.1f}, predicted {:.1f}, ridge {:.1f}; {}".format(seed, *each, link.text),
                    flush=True,
                )
        true, predicted, ridge = np.array(figures).T
        print(
            f"{kind}: of {len(true)}, {np.sum(~(true <= ridge + 1.5))} behind and {np.sum(~(true <= predicted + 6))} "
            f"oversure; {np.mean(ridge - true):.1f} dB ahead of ridge, "
            f"median optimism {np.median(true - predicted):.1f} dB",
            flush=True,
        )


if __name__ == "__main__":
    main()
