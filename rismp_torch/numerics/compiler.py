"""Compiling a function of complex tensors into fused kernels on their real planes, and checking the result.

It loads torch's compiler, which takes seconds, so it is imported only when something is to be compiled.
"""

import warnings
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from unittest.mock import patch

import torch
import torch._inductor
from torch import Tensor
from torch._inductor.codecache import CppPythonBindingsCodeCache

from rismp_torch.numerics.batches import to_planes
from rismp_torch.numerics.linalg import batched_eigh
from rismp_torch.numerics.planes import on_planes
from rismp_torch.numerics.products import present_routes
from rismp_torch.numerics.recording import record
from rismp_torch.numerics.tensors import abs2, tracing

Function = Callable[..., Sequence[Tensor]]
_ALLOWED_ERROR = 3000  # In rounding units, on top of the plain function's own sensitivity to rounded inputs.
_ALLOWED_ROUGH_ERROR = 0.03  # The relative error allowed instead with bfloat16, which the two paths round differently.
_ALLOWED_SPREAD = 30  # The factor on that sensitivity, since the compiled function rounds in many more places.
_OPTIONS = {
    "size_asserts": False,  # A graph is only ever given the shapes that it was compiled for.
    "alignment_asserts": False,
    "pattern_matcher": False,  # Its patterns are those of neural networks, and take seconds to load.
    "cpp.vec_isa_ok": True,  # Trying the vector instructions takes seconds in each process; `_check` tries them too.
    "cpp.enable_floating_point_contract_flag": "fast",  # Fused multiply-adds, as torch's own kernels have them.
}


@torch.library.custom_op("rismp::eigh", mutates_args=())
def _eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """`batched_eigh` as an operation that the compiler cannot look into, so that its checks on a GPU still run."""
    values, vectors = batched_eigh(matrices)
    return values.contiguous(), vectors.contiguous()


@_eigh.register_fake
def _eigh_shapes(matrices: Tensor) -> tuple[Tensor, Tensor]:
    return matrices.new_empty(matrices.shape[:-1], dtype=matrices.dtype.to_real()), matrices.new_empty(matrices.shape)


def _errors(found: Tensor, expected: Tensor) -> Tensor:
    """Return each frame's relative error (B,). It is 0 where ``expected`` is not finite."""
    error, size = (abs2(values.double()).flatten(1).sum(1) for values in (found - expected, expected))
    return torch.where(size.isfinite() & (error != 0), (error / size).sqrt().nan_to_num(torch.inf, torch.inf), 0)


def _check(compiled: Function, plain: Function, inputs: Sequence[Tensor], is_rough: bool) -> None:
    """Raise `ArithmeticError` unless ``compiled`` and ``plain`` agree up to rounding.

    Some outputs are sensitive by nature, such as the eigenvectors of equal eigenvalues. A second plain run, on inputs
    that are moved by one rounding unit, shows which. The median frame counts, since a frame at a threshold may flip.
    """
    generator = torch.Generator().manual_seed(0)

    def moved(tensor: Tensor) -> Tensor:
        if not (tensor.is_floating_point() or tensor.is_complex()):
            return tensor
        noise = torch.randn(tensor.shape, dtype=tensor.dtype, generator=generator, device="cpu").to(tensor.device)
        return tensor + tensor * noise * torch.finfo(tensor.dtype).eps

    results = compiled(*to_planes(inputs)), to_planes(plain(*inputs)), to_planes(plain(*map(moved, inputs)))
    rounding = max(torch.finfo(plane.dtype).eps for plane in results[1] if plane.is_floating_point())
    least = _ALLOWED_ROUGH_ERROR if is_rough else _ALLOWED_ERROR * rounding
    for found, expected, shaken in zip(*results, strict=True):
        if found.shape != expected.shape or found.dtype != expected.dtype:
            raise ArithmeticError("its result has another shape than the plain one")
        if expected.is_floating_point():
            allowed = least + _ALLOWED_SPREAD * _errors(shaken, expected)
            if (_errors(found, expected) > allowed).float().mean() > 0.5:
                raise ArithmeticError("its result differs from the plain one")


def _kernels_that_release_the_interpreter() -> AbstractContextManager[object]:
    """torch's CPU kernels keep Python's interpreter lock, so a sweep's threads would take turns in them.

    It has no setting for that. A version of torch that calls its kernels in another way is left as it is.
    """
    if getattr(CppPythonBindingsCodeCache, "call_entry_function", None) != "kernel({}); Py_RETURN_NONE;":
        return nullcontext()
    unlock = (
        "struct Unlock {{ PyThreadState* saved = PyEval_SaveThread(); ~Unlock() {{ PyEval_RestoreThread(saved); }} }}"
    )
    call = "{{ " + unlock + " unlock; kernel({}); }} Py_RETURN_NONE;"
    return patch.object(CppPythonBindingsCodeCache, "call_entry_function", call)


def _build(graph: torch.fx.GraphModule, planes: Sequence[Tensor]) -> Function:
    """Compile ``graph``. torch caches the result on disk, by a digest of the graph, the machine and its version."""
    with _kernels_that_release_the_interpreter():
        return torch._inductor.standalone_compile(
            graph, list(planes), dynamic_shapes="from_example_inputs", options={"config_patches": _OPTIONS}
        )


def compile_on_planes(function: Function, inputs: Sequence[Tensor]) -> Function:
    """Return ``function`` for tensors of the shapes of ``inputs`` (B, ...). It takes and gives their `to_planes`.

    Raises:
        Exception: of any kind, if the function reads a tensor on the host, there is no compiler, or the check fails.
    """
    # Copy the inputs. A tensor that is passed twice now would otherwise be compiled as one input for all calls.
    inputs = [tensor.resolve_conj().clone(memory_format=torch.contiguous_format) for tensor in inputs]
    planes = to_planes(inputs)
    is_rough = "bfloat16" in present_routes(planes[0].device)  # Before tracing, or its self-check would be recorded.
    with warnings.catch_warnings(action="ignore"):  # The compiler warns of each factorisation that stays complex.
        with tracing():
            graph = record(torch.func.functionalize(function), inputs)
        real_graph = record(partial(on_planes, graph, [tensor.is_complex() for tensor in inputs]), planes)
        compiled = _build(real_graph, planes)
    _check(compiled, function, inputs, is_rough)
    return compiled
