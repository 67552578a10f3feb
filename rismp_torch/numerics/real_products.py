"""A complex product written as one real product, for the fast routes, which take only real matrices."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from rismp_torch.numerics.tensors import as_real

Multiply = Callable[[Tensor, Tensor], Tensor]


class Converted:
    """The operands of the last two steps as converted, so that one that does not change is converted once."""

    def __init__(self) -> None:
        self.now: dict[tuple[Any, ...], tuple[Tensor, Tensor]] = {}
        self.before = self.now

    def next_step(self) -> None:
        """Forget those that the last step has not used."""
        self.before, self.now = self.now, {}

    def get(self, convert: Callable[[Tensor, torch.dtype], Tensor], operand: Tensor, dtype: torch.dtype) -> Tensor:
        """Return ``convert(operand, dtype)``. The operand is kept too, or another could take its place in memory."""
        if operand.is_inference():  # It does not count its changes.
            return convert(operand, dtype)
        key = convert, dtype, operand.data_ptr(), operand.shape, operand.stride(), operand.is_conj(), operand._version
        self.now[key] = self.now.get(key) or self.before.get(key) or (operand, convert(operand, dtype))
        return self.now[key][1]


def _by_rows(a: Tensor) -> Tensor:
    """Transposing whole entries is far cheaper than transposing their parts."""
    return a if a.stride(2) == 1 else a.contiguous()


def _interleaved(a: Tensor, dtype: torch.dtype) -> Tensor:
    """Return ``a`` (B, I, J) as (B, I, 2 J), with each entry's two parts side by side."""
    return as_real(_by_rows(a)).flatten(2).to(dtype).contiguous()  # oneDNN is 100 times slower on a slice.


def _in_blocks(b: Tensor, dtype: torch.dtype) -> Tensor:
    """Return ``b`` (B, J, L) as (B, 2 J, 2 L), with each entry as a 2 × 2 block."""
    b, blocks = _by_rows(b), b.new_empty(*b.shape[:2], 2, b.shape[2], 2, dtype=dtype)
    blocks[:, :, 0], blocks[:, :, 1] = as_real(b), as_real(b * 1j)
    return blocks.flatten(3).flatten(1, 2)


def as_real_product(
    a: Tensor, b: Tensor, multiply: Multiply, dtype: torch.dtype, converted: Converted | None = None
) -> Tensor:
    """Return ``a @ b`` from one real product. An adjoint is converted as it lies in memory, which is far cheaper."""
    get = (converted or Converted()).get
    if a.is_conj():
        parts = multiply(get(_interleaved, a.mH, dtype).mT, get(_interleaved, b, dtype))
    else:
        blocks = get(_in_blocks, b.mH, dtype).mT if b.is_conj() else get(_in_blocks, b, dtype)
        parts = multiply(get(_interleaved, a, dtype), blocks)
    result = torch.view_as_complex(parts.float().unflatten(-1, (-1, 2)))
    # With an adjoint on the left, its real and imaginary parts have each made rows of their own.
    return torch.add(result[:, ::2], result[:, 1::2], alpha=-1j) if a.is_conj() else result
