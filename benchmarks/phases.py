"""`design_phases` against Adam."""

import math
from typing import Any

import torch

import rismp_torch
from benchmarks.adam import adam_phases
from benchmarks.measure import held_bytes, peak_bytes, timed

Row = dict[str, Any]


def rician_downlink(frames: int, snr_db: float, seed: int = 0) -> dict[str, Any]:
    """Return 4 antennas, 4 users weighted 1 : 2 : 3 : 4 and 100 elements, with Rician hops and a direct path."""
    generator = torch.Generator().manual_seed(seed)

    def normal(*shape: int) -> torch.Tensor:
        return torch.randn(frames, *shape, generator=generator, dtype=torch.complex128)

    def waves(size: int, count: int) -> torch.Tensor:
        sines = (math.tau * torch.rand(frames, 1, count, generator=generator)).sin()
        return torch.exp(1j * math.pi * torch.arange(size)[:, None] * sines)

    def rician(sight: torch.Tensor) -> torch.Tensor:
        return (10**0.5 * sight + normal(*sight.shape[1:])) / (11 * 100) ** 0.5

    noise_var = torch.full((frames,), 10 ** (-snr_db / 10), dtype=torch.float64)
    hops = {"h_r": rician(waves(4, 1) @ waves(100, 1).mT), "h_b": rician(waves(100, 4)), "h_d": normal(4, 4)}
    return hops | {"noise_var": noise_var, "weights": torch.tensor([0.1, 0.2, 0.3, 0.4])}


def _hops(keys: dict[str, Any], device: torch.device) -> dict[str, Any]:
    frames = rismp_torch.simulate(**keys, device=str(device))
    return {name: getattr(frames, name) for name in ("h_r", "h_b", "noise_var")}


def against_adam(keys: dict[str, Any] | float, device: torch.device, repeats: int) -> Row:
    """Design a batch of 8 on its true hops: the uplink of `simulate`'s ``keys``, or `rician_downlink` at that SNR."""
    torch.set_num_threads(1)
    downlink = not isinstance(keys, dict)
    hops = _hops(keys, device) if isinstance(keys, dict) else rician_downlink(8, keys)
    hops, link = {name: each.to(device) for name, each in hops.items()}, "downlink" if downlink else "uplink"
    ours, (phases, rate) = rismp_torch.design_phases(**hops, link=link), adam_phases(**hops, downlink=downlink)
    units = timed(lambda: rismp_torch.design_phases(**hops, link=link), device, repeats)[1]
    adam_units = timed(lambda: adam_phases(**hops, downlink=downlink), device, min(repeats, 3))[1]
    rounded = rismp_torch.sum_rate(**hops, phases=phases.real.sign(), link=link)
    one_bit = rismp_torch.design_phases(**hops, link=link, bits=1).rate
    return {
        "units/frame": round(units / 8, 1),
        "of Adam's time": round(units / adam_units, 2),
        "rate": round(ours.rate.mean().item(), 2),
        "of Adam's": f"{ours.rate.mean() / rate.mean():.2%}",
        "1 bit, over Adam's rounded": f"{one_bit.mean() / rounded.mean() - 1:+.1%}",
    }


def cost(keys: dict[str, Any], bits: int | None, device: torch.device, repeats: int) -> Row:
    """Time the uplink design of a batch of 8."""
    torch.set_num_threads(1)
    idle, hops = held_bytes(device), _hops(keys, device)
    units = timed(lambda: rismp_torch.design_phases(**hops, bits=bits), device, repeats)[1]
    return {"units/frame": round(units / 8, 1), "above idle MB": round((peak_bytes(device) - idle) / 1e6)}
