"""A frame, compressed to what it says of each setting's channel. The axis F of subcarriers may be left out."""

from dataclasses import dataclass

from torch import Tensor

from rismp_torch.numerics.linalg import eigh, in_range, whitener
from rismp_torch.numerics.tensors import abs2, frame_sum, join_blocks, positive, split_blocks
from rismp_torch.problem import Problem
from rismp_torch.receivers.joint.detection import Symbols


@dataclass(frozen=True)
class Measurements:
    """All that the slots say of the blocks' channels G_p: Z_p = G_p ``root``_p + noise, in S = P J columns.

    Attributes:
        z: (B, F, K, S).
        root: a square root of E[X_p X_pᴴ], (B, F, P, M, J).
        columns: how many of the F S columns hold anything, (B, 1, 1).
        spare_energy, spare_samples: the part of y that no channel can explain, each (B, 1, 1).
        on_data: whether the data slots are in use.
    """

    z: Tensor
    root: Tensor
    columns: Tensor
    spare_energy: Tensor
    spare_samples: Tensor
    on_data: bool

    @classmethod
    def of(
        cls, problem: Problem, y: Tensor, symbols: Symbols, slots: Tensor | int, on_data: bool = False
    ) -> "Measurements":
        """Compress y (B, F, K, T), which is zero outside the ``slots`` in use over the band."""
        blocks = symbols.gram.shape[-3]
        values, vectors = eigh(problem.by_setting(symbols.gram))
        seen, whitening = in_range(values), whitener(values, vectors)
        y_blocks, x_blocks = split_blocks(y, blocks), split_blocks(symbols.x.mean, blocks)
        whitened = problem.by_block(whitening).mH @ x_blocks
        z = problem.by_setting(y_blocks @ whitened.mH)
        columns = frame_sum(seen.to(values.dtype))
        spare = frame_sum(abs2(y_blocks - problem.by_block(z) @ whitened))
        root = vectors * (positive(values).sqrt() * seen)[..., None, :]
        return cls(join_blocks(z), root, columns, spare, (slots - columns).clamp_min(0) * y.shape[2], on_data)

    @property
    def energies(self) -> Tensor:
        """Each user's energy in each block, (B, F, P, M)."""
        return abs2(self.root).sum(-1)

    def through(self, channel: Tensor) -> Tensor:
        """Return Z (B, F, rows, S) without noise, for the blocks' ``channel`` (B, F, P, rows, M)."""
        return join_blocks(channel @ self.root)

    def without(self, h_d: Tensor) -> Tensor:
        """Return Z without the direct path ``h_d`` (B, F, K, M)."""
        return self.z - h_d @ join_blocks(self.root)
