"""Clarke's fading against its Bessel function."""

import numpy as np
import scipy.special
import torch

from rismp_torch.scenario.fading import Fading


def test_the_correlation_is_the_bessel_function_over_the_longest_frame():
    shifts = Fading.scattered(lambda: torch.ones(1, 400, dtype=torch.cdouble), np.random.default_rng(0)).shifts.numpy()
    cycles = np.linspace(0, 16, 65)
    correlation = np.exp(2j * np.pi * cycles[:, None, None] * shifts).mean(1)
    assert abs(correlation - scipy.special.j0(2 * np.pi * cycles)[:, None]).max() < 0.01
