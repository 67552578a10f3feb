"""The rate that a trial's estimate earns on its true channel, beside that of the truth and of random phases."""

from typing import Any

import torch
from torch import Tensor

from rismp_torch.beamforming.design import design_phases, sum_rate
from rismp_torch.errors import InputError
from rismp_torch.evaluation.metrics import Guess
from rismp_torch.evaluation.settings import Rate
from rismp_torch.numerics.tensors import positive
from rismp_torch.scenario.trials import Scenario, Truth


class Rates:
    """Scores guesses about the trials of ``scenario`` by the rate that ``settings`` define."""

    def __init__(self, settings: Rate, scenario: Scenario) -> None:
        settings.check("rate")
        self.settings, self.scenario, sizes = settings, scenario, scenario.sizes
        self.overhead = sizes.pilots + scenario.trains * scenario.rows.settings * scenario.rows.slots
        if settings.weights is not None and (len(settings.weights) != sizes.users or not any(settings.weights)):
            raise InputError(f"rate.weights must hold one number for each of the {sizes.users} users, not all zero")

    def _best_tried(
        self, guess: Guess, truth: Truth, noise_var: Tensor, goal: dict[str, Any]
    ) -> tuple[Tensor, Tensor | None]:
        """Without hops, return the phases of the frame's setting that looked best, and a precoder for it."""
        h_eff = truth.h_eff if guess.h_eff is None else guess.h_eff.reshape(truth.h_eff.shape)
        # A surface of one dead element, and each block's channel as the direct path.
        dead = h_eff.new_zeros(h_eff.shape[-2], 1), h_eff.new_zeros(1, h_eff.shape[-1])
        tried = design_phases(*dead, noise_var[:, None], h_eff, **goal)
        best = torch.arange(len(h_eff)), tried.rate.argmax(1)
        return truth.phases[best], None if tried.precoder is None else tried.precoder[best]

    def __call__(self, guess: Guess, truth: Truth) -> dict[str, Tensor]:
        """Return each figure as (B,); none unless ``rate.link`` is set."""
        if self.settings.link is None:
            return {}
        goal, bits = self.settings.model_dump(include={"link", "weights"}), self.settings.bits
        true: dict[str, Any] = {
            "h_r": truth.h_r,
            "h_b": truth.h_b,
            "h_d": truth.h_d,
            "noise_var": positive(truth.noise_var.flatten()),
        }
        noise_var = true["noise_var"] if guess.source is None else guess.source.noise_var
        ideal = design_phases(**true, bits=bits, **goal)
        if guess.knows_channel:
            phases, precoder = ideal.phases, ideal.precoder
        elif guess.h_r is None or guess.h_b is None:
            phases, precoder = self._best_tried(guess, truth, noise_var, goal)
        else:
            design = design_phases(guess.h_r, guess.h_b, noise_var, guess.h_d, bits, **goal)
            phases, precoder = design.phases, design.precoder
        figures = {
            "rate": sum_rate(**true, phases=phases, precoder=precoder, **goal),
            "rate_true": ideal.rate,
            "rate_random": sum_rate(**true, phases=self.scenario.draw_idle_phases(truth, bits), **goal),
        }
        if (coherence := self.settings.coherence) is not None:
            figures["rate_net"] = figures["rate"] * max(1 - self.overhead / coherence, 0)
        return figures
