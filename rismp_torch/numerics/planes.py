"""Running a traced graph of complex operations on real and imaginary planes, which torch's compiler can fuse.

An operation without a rule here, such as a factorisation or an FFT, is given complex tensors again.
"""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, fx
from torch.utils._pytree import tree_leaves, tree_map_only

from rismp_torch.numerics.products import real_product, route_for

_ONE_CALL = 4_500_000  # Multiply-adds, up to which one call of oneDNN for all four real products beats three calls.


def _real_products(lefts: list[Tensor], rights: list[Tensor]) -> list[Tensor]:
    return [real_product(left, right) for left, right in zip(lefts, rights, strict=True)]


# The compiler uses oneDNN's product only for constant weights, so it is wrapped in an opaque operation. One call takes
# several products, because the compiler builds a separate kernel for the code between any two such calls.
torch.library.define("rismp::products", "(Tensor[] lefts, Tensor[] rights) -> Tensor[]")
torch.library.impl("rismp::products", "cpu", _real_products)
torch.library.register_fake("rismp::products", lambda lefts, rights: list(map(torch.bmm, lefts, rights)))


@dataclass(frozen=True)
class Planes:
    """The complex tensor ``real`` + j ``sign`` ``stored``. With the sign kept apart, a conjugate needs no copy."""

    real: Tensor
    stored: Tensor
    sign: int = 1

    @property
    def imag(self) -> Tensor:
        """The imaginary part."""
        return self.stored if self.sign == 1 else -self.stored

    def conj(self) -> "Planes":
        """Return the complex conjugate."""
        return Planes(self.real, self.stored, -self.sign)


def _is_real(value: Any) -> bool:
    return not isinstance(value, Planes | complex)


def _split(tensor: Tensor) -> Planes | Tensor:
    return Planes(tensor.real, tensor.imag) if tensor.is_complex() else tensor


def _parts(value: Any) -> tuple[Any, Any]:
    if isinstance(value, Tensor):
        return value, torch.zeros_like(value)
    return value.real, value.imag


def _add(a: Any, b: Any, alpha: Any = 1) -> Any:
    b = b if alpha == 1 else _multiply(b, alpha)
    real, imaginary = (left + right for left, right in zip(_parts(a), _parts(b), strict=True))
    return Planes(*torch.broadcast_tensors(real, imaginary))


def _multiply(a: Any, b: Any) -> Any:
    if _is_real(a) and _is_real(b):
        return a * b
    if _is_real(a) or _is_real(b):
        factor, other = (a, b) if _is_real(a) else (b, a)
        return Planes(other.real * factor, other.imag * factor)
    return Planes(a.real * b.real - a.imag * b.imag, a.real * b.imag + a.imag * b.real)


def _divide(a: Any, b: Any) -> Any:
    # A complex divisor is left to torch, which guards its square against overflow.
    return Planes(a.real / b, a.imag / b) if _is_real(b) else NotImplemented


def _products(lefts: list[Tensor], rights: list[Tensor]) -> list[Tensor]:
    if route_for(lefts[0], rights[0], torch.float32) == "onednn":
        return torch.ops.rismp.products(lefts, rights)
    return [left * right if left.shape[-1] == 1 else left @ right for left, right in zip(lefts, rights, strict=True)]


def _product(a: Any, b: Any) -> Any:
    """Gauss's trick: three real products make a complex one."""
    if _is_real(a):
        return _products([a], [b])[0]
    rows, inner = a.real.shape[-2:]
    columns = b.real.shape[-1]
    if route_for(a.real, b.real, torch.float32) == "onednn" and rows * inner * columns <= _ONE_CALL:
        (blocks,) = _products([torch.cat([a.real, a.imag], 1)], [torch.cat([b.real, b.imag], 2)])
        by_real, by_imaginary = blocks[:, :rows], blocks[:, rows:]
        return Planes(
            by_real[..., :columns] - by_imaginary[..., columns:], by_real[..., columns:] + by_imaginary[..., :columns]
        )
    reals, imaginaries, sums = _products([a.real, a.stored, a.real + a.imag], [b.real, b.stored, b.real + b.imag])
    imaginaries = imaginaries * (a.sign * b.sign)
    return Planes(reals - imaginaries, sums - reals - imaginaries)


def _add_product(start: Any, a: Any, b: Any, beta: Any = 1, alpha: Any = 1) -> Any:
    if beta != 1:
        return NotImplemented
    return start + alpha * _product(a, b) if _is_real(a) else _add(start, _product(a, b), alpha)


_PRODUCTS: dict[str, Callable[..., Any]] = {"mm": _product, "bmm": _product, "baddbmm": _add_product}
_RULES: dict[str, Callable[..., Any]] = {
    "add": _add,
    "sub": lambda a, b, alpha=1: _add(a, b, -alpha),
    "mul": _multiply,
    "div": _divide,
    "addcmul": lambda start, a, b, value=1: _add(start, _multiply(a, b), value),
    "lerp": lambda start, end, weight: _add(start, _multiply(_add(end, start, -1), weight)),
    "_conj": Planes.conj,
    "conj_physical": Planes.conj,
    "clone": lambda a, **_: a,
    "complex": lambda real, imaginary: Planes(*torch.broadcast_tensors(real, imaginary)),
    "view_as_real": lambda a: torch.stack([a.real, a.imag], -1),
    "view_as_complex": lambda a: Planes(a[..., 0], a[..., 1]),
}
# These move or add up the entries of their first argument, and so do the same to each plane.
_LINEAR = {
    *("alias", "detach", "expand", "permute", "transpose", "t", "squeeze", "unsqueeze", "select", "slice"),
    *("diagonal", "diag_embed", "index_select", "roll", "flip", "neg", "sum", "mean"),
}
# These pick entries from several tensors.
_PICKING = {"cat", "stack", "where", "copy", "slice_scatter", "select_scatter", "diagonal_scatter"}
# These make a tensor of real values, whatever its dtype.
_MAKING = {"zeros", "zeros_like", "new_zeros", "ones", "ones_like", "new_ones", "eye"}


def _name(target: Any) -> str:
    return getattr(target, "overloadpacket", target).__name__


class OnPlanes(fx.Interpreter):
    """Runs a graph without in-place operations, with `Planes` in the place of each complex tensor."""

    def run_node(self, node: fx.Node) -> Any:
        if node.op != "call_function" or node.target is operator.getitem:
            return tree_map_only(Tensor, _split, super().run_node(node))
        target: Any = node.target
        args, kwargs = self.fetch_args_kwargs_from_env(node)
        if (found := self._by_rule(node, args, kwargs)) is not NotImplemented:
            return found
        args, kwargs = tree_map_only(Planes, lambda planes: torch.complex(planes.real, planes.imag), (args, kwargs))
        return tree_map_only(Tensor, _split, target(*args, **kwargs))

    def _by_rule(self, node: fx.Node, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        target: Any = node.target
        name = _name(target)
        source = node.args[0] if args else None
        dtype = node.meta.get("dtype", torch.bool)
        if name in _PRODUCTS:
            return _PRODUCTS[name](*args, **kwargs)
        if name == "select" and isinstance(source, fx.Node) and source.target is torch.ops.aten.view_as_real.default:
            # This is how z.real and z.imag are traced.
            planes: Any = self.env.get(source.all_input_nodes[0])
            if args[1] in (-1, args[0].ndim - 1):
                return planes.real if args[2] == 0 else planes.imag
        if name in ("view", "_unsafe_view"):
            # A plane's strides may differ from the traced tensor's, so a view could fail.
            name, target = "alias", torch.reshape
            if isinstance(args[0], Tensor) and not isinstance(args[1], torch.dtype):
                return target(*args)
        if not (dtype.is_complex or name == "view_as_real"):
            return NotImplemented
        if name in _RULES:
            return _RULES[name](*args, **kwargs)
        if name in _MAKING:
            args = tree_map_only(Planes, lambda planes: planes.real, args)
            return Planes(*_parts(target(*args, **kwargs | {"dtype": dtype.to_real()})))
        if name in _LINEAR and isinstance(args[0], Planes) and "dtype" not in kwargs:
            real, stored = (target(plane, *args[1:], **kwargs) for plane in (args[0].real, args[0].stored))
            return Planes(real, stored, args[0].sign)
        if name in _PICKING:
            args = tree_map_only(Tensor, lambda real: Planes(*_parts(real)) if real.is_floating_point() else real, args)
            by_plane = (tree_map_only(Planes, operator.attrgetter(part), args) for part in ("real", "imag"))
            return Planes(*(target(*plane_args, **kwargs) for plane_args in by_plane))
        return NotImplemented


def on_planes(graph: fx.GraphModule, are_complex: list[bool], *planes: Tensor) -> list[Tensor]:
    """Run ``graph`` on the ``planes`` of its inputs, and return those of its outputs. A real tensor is one plane."""
    given = iter(planes)
    inputs = [Planes(next(given), next(given)) if is_complex else next(given) for is_complex in are_complex]
    outputs = tree_leaves(OnPlanes(graph, garbage_collect_values=False).run(*inputs))
    return [
        plane.contiguous()
        for output in outputs
        for plane in ((output.real, output.imag) if isinstance(output, Planes) else (output,))
    ]
