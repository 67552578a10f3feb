"""Draws the truth: channels, phases, symbols and noise."""

from typing import TYPE_CHECKING

from rismp_torch.numerics.lazy import lazy_names

if TYPE_CHECKING:
    from rismp_torch.scenario.beams import array_response, dft_matrix, to_antenna_domain, to_beam_domain
    from rismp_torch.scenario.channels import Channel

__all__ = ["Channel", "array_response", "dft_matrix", "to_antenna_domain", "to_beam_domain"]
__getattr__ = lazy_names(
    __name__,
    {
        "scenario.beams": ("array_response", "dft_matrix", "to_antenna_domain", "to_beam_domain"),
        "scenario.channels": ("Channel",),
    },
)
