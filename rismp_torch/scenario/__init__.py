"""Draws the truth: channels, phases, symbols and noise."""

from rismp_torch.numerics.beams import array_response, dft_matrix, to_antenna_domain, to_beam_domain
from rismp_torch.scenario.channels import Channel

__all__ = ["Channel", "array_response", "dft_matrix", "to_antenna_domain", "to_beam_domain"]
