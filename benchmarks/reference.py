"""Algorithms 1 and 2 in plain float64 NumPy, one frame at a time, without the inner solve.

It is written from the equations and shares no code with the package. The tests compare the layers with it, and
the benchmark takes it as its baseline. Entries of X, Hb and Q have unit power.
"""

from dataclasses import dataclass

import numpy as np

Array = np.ndarray


def abs2(z: Array) -> Array:
    """Return |z|²."""
    return z.real**2 + z.imag**2


def denoise(precision: Array, weighted_mean: Array, density: float) -> tuple[Array, Array]:
    """Return the posterior mean and variance under a unit-power Bernoulli-Gaussian prior; Gaussian for density 1."""
    var = 1 / (density + precision)
    mean = var * weighted_mean
    if density == 1:
        return mean, var
    zero_over_active = (1 - density) / density * (1 + precision / density) * np.exp(-abs2(mean) / var)
    active = 1 / (1 + zero_over_active)
    return active * mean, active * (var + (1 - active) * abs2(mean))


@dataclass
class Layer:
    """Z = A B: the latest Z̄, V̄ and V, and the damped s̃, v_s, V̄, V and copies of the means."""

    z: Array
    new_v_bar: Array
    new_v: Array
    s: Array
    v_s: Array
    v_bar: Array
    v: Array
    a: Array
    b: Array

    @staticmethod
    def moments(a: Array, v_a: Array, b: Array, v_b: Array) -> tuple[Array, Array, Array]:
        """Algorithm 2, lines 5 to 7 and 13 to 15."""
        v_bar = abs2(a) @ v_b + v_a @ abs2(b)
        return a @ b, v_bar, v_bar + v_a @ v_b

    @classmethod
    def start(cls, a: Array, v_a: Array, b: Array, v_b: Array) -> "Layer":
        """Return the layer before any message has come back."""
        z, v_bar, v = cls.moments(a, v_a, b, v_b)
        return cls(z, v_bar, v, np.zeros_like(z), np.zeros_like(v), v_bar, v, a, b)

    def corrected(self, beta: float) -> tuple[Array, Array, Array]:
        """Algorithm 2, lines 8 and 16: Z with the Onsager term, and the damped V̄ and V."""
        v_bar = beta * self.new_v_bar + (1 - beta) * self.v_bar
        return self.z - self.s * v_bar, v_bar, beta * self.new_v + (1 - beta) * self.v

    def receive(self, precision: Array | float, weighted_mean: Array, a: Array, b: Array, beta: float) -> None:
        """Algorithm 1, lines 2 to 5 and 10 to 13."""
        z, self.v_bar, self.v = self.corrected(beta)
        shrink = 1 / (1 + precision * self.v)
        self.s = beta * shrink * (weighted_mean - precision * z) + (1 - beta) * self.s
        self.v_s = beta * shrink * precision + (1 - beta) * self.v_s
        self.a, self.b = beta * a + (1 - beta) * self.a, beta * b + (1 - beta) * self.b

    def to_a(self, v_b: Array) -> tuple[Array, Array]:
        """Algorithm 1, lines 8, 9, 16 and 17: 1 / Σ and R / Σ."""
        precision = self.v_s @ abs2(self.b).T
        return precision, self.a * np.maximum(precision - self.v_s @ v_b.T, 0) + self.s @ self.b.conj().T

    def to_b(self, v_a: Array) -> tuple[Array, Array]:
        """Algorithm 1, lines 6, 7, 14 and 15."""
        precision = abs2(self.a).T @ self.v_s
        return precision, self.b * np.maximum(precision - v_a.T @ self.v_s, 0) + self.a.conj().T @ self.s


class Reference:
    """The beliefs about one frame ``y`` (K, T), with ``pilots`` (M, Tp) and Q's ``known`` rows (Kp, N)."""

    def __init__(self, y: Array, pilots: Array, known: Array, noise_var: float, density: float) -> None:
        self.y, self.pilots, self.known, self.noise_var, self.density = y, pilots, known, noise_var, density
        (antennas, slots), users, elements = y.shape, len(pilots), known.shape[1]
        self.x, self.v_x = np.zeros((users, slots), complex), np.ones((users, slots))
        self.h_b, self.v_b = np.zeros((elements, users), complex), np.ones((elements, users))
        self.q, self.v_q = np.zeros((antennas, elements), complex), np.ones((antennas, elements))
        self._pin()
        self.first = Layer.start(self.h_b, self.v_b, self.x, self.v_x)
        self.u, self.v_u = self.first.z, self.first.v
        self.second = Layer.start(self.q, self.v_q, self.u, self.v_u)

    def _pin(self) -> None:
        self.x[:, : self.pilots.shape[1]], self.v_x[:, : self.pilots.shape[1]] = self.pilots, 0
        self.q[: len(self.known)], self.v_q[: len(self.known)] = self.known, 0

    def iterate(self, beta: float) -> float:
        """Run Algorithm 1 and then Algorithm 2, with the damping ``beta``. Return the mean squared residual."""
        first, second = self.first, self.second
        second.receive(1 / self.noise_var, self.y / self.noise_var, self.q, self.u, beta)
        (p_u, h_u), to_q = second.to_b(self.v_q), second.to_a(self.v_u)
        first.receive(p_u, h_u, self.h_b, self.x, beta)
        to_x, to_h_b = first.to_b(self.v_b), first.to_a(self.v_x)

        self.x, self.v_x = denoise(*to_x, 1)
        self.h_b, self.v_b = denoise(*to_h_b, self.density)
        self.q, self.v_q = denoise(*to_q, self.density)
        self._pin()
        first.z, first.new_v_bar, first.new_v = Layer.moments(self.h_b, self.v_b, self.x, self.v_x)
        z, _, v = first.corrected(beta)
        self.u, self.v_u = (z + v * h_u) / (1 + v * p_u), v / (1 + v * p_u)
        second.z, second.new_v_bar, second.new_v = Layer.moments(self.q, self.v_q, self.u, self.v_u)
        return float(abs2(self.y - self.q @ first.z).mean())
