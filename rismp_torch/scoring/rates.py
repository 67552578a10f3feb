"""The rate that a trial's estimate earns on its true channel, beside that of the truth and of random phases."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from rismp_torch.beamforming.design import design_phases, sum_rate
from rismp_torch.errors import InputError
from rismp_torch.numerics.reflection import factor_cascade
from rismp_torch.numerics.tensors import abs2, positive
from rismp_torch.problem.surface import Surface, as_surface
from rismp_torch.scenario.surfaces import design_arguments
from rismp_torch.scenario.trials import Scenario
from rismp_torch.scenario.truth import Truth
from rismp_torch.scoring.goals import Rate, from_polar
from rismp_torch.scoring.metrics import Guess


class Rates:
    """Scores guesses about the trials of ``scenario`` by the rate that ``settings`` define."""

    def __init__(self, settings: Rate, scenario: Scenario) -> None:
        settings.check("rate")
        self.settings, self.scenario = settings, scenario
        sizes = scenario.sizes
        self.told = settings.surface("rate", sizes.elements)
        states = scenario.radio.states
        # With radio.states, phases are designed for the receiver's assumed states, and scored with the true ones.
        self.true: dict[str, Any] = self.told | ({"bits": None, "coefficients": from_polar(states)} if states else {})
        if states and not settings.coefficients:
            nominal = from_polar([(1, 360 * state / len(states)) for state in range(len(states))])
            self.told |= {"bits": None, "coefficients": nominal}
        if states and settings.link and len(self.told["coefficients"]) != len(states):
            raise InputError("rate.coefficients must list as many states as radio.states")
        if not scenario.surface.is_plain or scenario.surface.gain_db or scenario.surface.noise_db is not None:
            if any(value is not None for value in self.told.values()):
                raise InputError(
                    "rate.bits, rate.coefficients and rate.stuck are for a passive diagonal surface without noise"
                )
            self.told = self.true = self.told | design_arguments(scenario.surface, sizes)
        band = scenario.layout.band
        piloted = 1 if band is None else len(band.pilot_places) / len(band)
        self.overhead = sizes.pilots * piloted + scenario.trains * scenario.rows.settings * scenario.rows.slots
        if settings.weights is not None and (len(settings.weights) != sizes.users or not any(settings.weights)):
            raise InputError(f"rate.weights must hold one number for each of the {sizes.users} users, not all zero")

    def _best_tried(
        self, guess: Guess, truth: Truth, noise_var: Tensor, goal: dict[str, Any]
    ) -> tuple[Tensor | Surface, Tensor | None]:
        """Without hops, return the phases of the frame's setting that looked best, and a precoder for it."""
        h_eff = truth.h_eff if guess.h_eff is None else guess.h_eff.reshape(truth.h_eff.shape)
        by_block = h_eff.unflatten(1, (self.scenario.sizes.subcarriers or 1, -1)).transpose(1, 2)
        # To rate each block's channel as it stands, pass it as the direct path beside a surface of one dead element.
        dead = h_eff.new_zeros(1, h_eff.shape[-2], 1), h_eff.new_zeros(1, 1, h_eff.shape[-1])
        tried = design_phases(*dead, noise_var[:, None], by_block, **goal)
        best = torch.arange(len(h_eff), device=h_eff.device), tried.rate.argmax(1)
        return self._setting(truth, *best), None if tried.precoder is None else tried.precoder[best]

    def _setting(self, truth: Truth, frames: Tensor, settings: Tensor) -> Tensor | Surface:
        if truth.surface is None:
            return truth.phases[frames, settings]
        return as_surface(replace(truth.surface, blocks=truth.surface.blocks[frames, settings]))

    def _hops(self, source: Guess | Truth) -> dict[str, Any]:
        """Return the hops with an axis of subcarriers, of length 1 for a narrowband frame."""
        band = self.scenario.layout.band
        hops = {name: hop for name in ("h_r", "h_b", "h_d") if (hop := getattr(source, name)) is not None}
        return {name: hop[:, None] if band is None else band.unfold(name, hop) for name, hop in hops.items()}

    def _active(self, hops: dict[str, Any], noise: Tensor | None, gain: float) -> dict[str, Any]:
        """Return `design_phases`' arguments for the surface's ``noise`` (B,), and for its gain as a power budget."""
        given = {} if noise is None else {"surface_noise": noise.flatten() / gain}
        if not (gain_db := self.scenario.surface.gain_db):
            return given
        arriving = abs2(hops["h_b"]).sum((2, 3)).mean(1) + given.get("surface_noise", 0) * self.scenario.sizes.elements
        return given | {"budget": arriving * 10 ** (gain_db / 10)}

    def _as_set(self, phases: Tensor, states: Tensor | None) -> Tensor:
        """Return the coefficients (B, N) that the true surface takes when told ``phases``, or their ``states``."""
        table = self.true["coefficients"]
        return phases if table is None or states is None else phases.new_tensor(table)[states]

    def _random_phases(self, truth: Truth) -> Tensor | Surface:
        if truth.surface is not None:
            return as_surface(replace(truth.surface, blocks=truth.surface.blocks[:, 0]))
        phases = self.scenario.draw_idle_phases(truth, self.true["bits"])
        table = self.true["coefficients"]
        phases = phases * 10 ** (self.scenario.surface.gain_db / 20)
        if table is not None:
            phases = self._as_set(phases, (phases.angle() / math.tau % 1 * len(table)).long() % len(table))
        stuck = self.true["stuck"]
        return phases if stuck is None else torch.where(phases.new_tensor(stuck) != 0, (table or [1])[0], phases)

    def __call__(self, guess: Guess, truth: Truth) -> dict[str, Tensor]:
        """Return each figure as (B,); none unless ``rate.link`` is set."""
        if self.settings.link is None or guess.is_bare_bound:
            return {}
        goal: dict[str, Any] = self.settings.model_dump(include={"link", "weights"}) | {"wideband": True}
        gain = 10 ** ((self.settings.power_db or 0) / 10)
        true: dict[str, Any] = self._hops(truth) | {"noise_var": positive(truth.noise_var.flatten()) / gain}
        noise_var = true["noise_var"] if guess.source is None else guess.source.noise_var / gain
        if guess.cascade is not None and truth.response.group == 1 and (guess.h_r is None or guess.h_b is None):
            h_r, h_b = factor_cascade(guess.cascade)
            guess = replace(guess, h_r=h_r, h_b=h_b)
        active = self._active(true, truth.surface_noise, gain)
        ideal = design_phases(**true, **self.true, **active, **goal)
        true["surface_noise"] = active.get("surface_noise")
        if guess.knows_channel:
            phases, precoder = ideal.surface or ideal.phases, ideal.precoder
        elif guess.h_r is None or guess.h_b is None:
            phases, precoder = self._best_tried(guess, truth, noise_var, goal)
        else:
            impairments = {} if guess.source is None else guess.source.impairments or {}
            fitted = impairments.get("states")
            hops = self._hops(guess)
            surface = self.told
            if fitted is not None and self.scenario.radio.states:
                surface = self.told | {"coefficients": fitted[:, None]}
            believed = self._active(hops, impairments.get("surface_noise"), gain)
            design = design_phases(**hops, noise_var=noise_var, **surface, **believed, **goal)
            phases, precoder = design.surface or self._as_set(design.phases, design.states), design.precoder
            if "budget" in active:
                # Scale the amplifiers to meet the power budget on the true Hb, and not on its estimate.
                load = abs2(true["h_b"]).sum(3).mean(1) + active.get("surface_noise", 0 * active["budget"])[:, None]
                phases = (
                    design.phases * (active["budget"] / positive((abs2(design.phases) * load).sum(1))).sqrt()[:, None]
                )
        figures = {
            "rate": sum_rate(**true, phases=phases, precoder=precoder, **goal),
            "rate_true": ideal.rate,
            "rate_random": sum_rate(**true, phases=self._random_phases(truth), **goal),
        }
        if (coherence := self.settings.coherence) is not None:
            figures["rate_net"] = figures["rate"] * max(1 - self.overhead / coherence, 0)
        return figures
