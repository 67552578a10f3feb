"""The plain way to design phases, as a yardstick: Adam on the angles, through autograd, from 8 starts at once."""

import math

import torch
from torch import Tensor

_STARTS, _STEPS, _RATE = 8, 300, 0.3


def adam_phases(
    h_r: Tensor,
    h_b: Tensor,
    noise_var: Tensor,
    h_d: Tensor | None = None,
    weights: Tensor | None = None,
    downlink: bool = False,
) -> tuple[Tensor, Tensor]:
    """Return the best start's phases (B, N) and rate (B,), in complex64. The precoder is one more parameter."""
    scale = noise_var.reshape(-1, 1, 1).rsqrt()
    h_r_t, h_b_t = (h_r * scale).to(torch.complex64).mT, h_b.to(torch.complex64).mT[:, None]
    direct = 0 if h_d is None else (h_d * scale).to(torch.complex64).mT[:, None]
    (frames, elements, antennas), users, generator = h_r_t.shape, h_b_t.shape[2], torch.Generator().manual_seed(1)
    angles = (
        (math.tau * torch.rand(frames, _STARTS, 1, elements, generator=generator)).to(h_r_t.device).requires_grad_()
    )
    beams = (
        torch.randn(frames, _STARTS, antennas, users, generator=generator, dtype=h_r_t.dtype)
        .to(h_r_t.device)
        .requires_grad_()
    )

    def rates() -> Tensor:
        feeds = torch.complex(angles.cos(), angles.sin()) * h_b_t
        channel = (feeds.flatten(1, 2) @ h_r_t).unflatten(1, (_STARTS, users)) + direct
        if downlink:
            received = (channel @ (beams / beams.norm(dim=(-2, -1), keepdim=True))).abs().square()
            total = 1 + received.sum(-1)
            each = (total / (total - received.diagonal(dim1=-2, dim2=-1))).log2()
        else:
            errors = torch.linalg.inv(channel @ channel.mH + torch.eye(users, device=h_r_t.device))
            each = -errors.diagonal(dim1=-2, dim2=-1).real.log2()
        return (each if weights is None else each * weights).sum(-1)

    optimiser = torch.optim.Adam([angles, beams] if downlink else [angles], _RATE)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, _STEPS)
    for _ in range(_STEPS):
        optimiser.zero_grad()
        (-rates().sum()).backward()
        optimiser.step()
        schedule.step()
    rate, best = rates().detach().max(1)
    chosen = angles.detach()[torch.arange(frames), best, 0]
    return torch.complex(chosen.cos(), chosen.sin()), rate
