from .beams import (
    array_response as array_response,
    dft_matrix as dft_matrix,
    to_antenna_domain as to_antenna_domain,
    to_beam_domain as to_beam_domain,
)
from .channels import Channel as Channel
