"""The work of a computation, counted and not timed, so that it is the same on any machine however loaded."""

import os
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_flatten

import rismp_torch
from benchmarks.measure import seconds
from rismp_torch.receivers import Receiver

_UNIT = 500 * 200 * 200  # Complex multiply-adds in single precision.
_PRODUCTS = ("mm", "bmm", "addmm", "baddbmm")


class Ledger(TorchDispatchMode):
    """Counts what torch does in this thread, while it is entered. It sees only the ``plain`` route of products.

    Attributes:
        counts: ``products``, in units of a complex64 product of 500 × 200 and 200 × 200; the ``traffic`` in MB that
            other operations read and write; ``eigh``, as the sum of (n / 100)³; and ``calls``, each a kernel on a GPU.
    """

    def __init__(self) -> None:
        super().__init__()
        self.counts: dict[str, float] = dict.fromkeys(("products", "traffic", "eigh", "calls"), 0.0)

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, name = function(*args, **(kwargs or {})), function.overloadpacket.__name__.strip("_")
        if function.is_view or name == "unsafe_view":
            return result
        self.counts["calls"] += 1
        if name in _PRODUCTS:
            left, right = args[-2:]
            cost = left.real.element_size() / 4 / (1 if left.is_complex() else 4)
            self.counts["products"] += cost * left.numel() * right.shape[-1] / _UNIT
        elif name == "linalg_eigh":
            self.counts["eigh"] += args[0].numel() * args[0].shape[-1] / 100**3
        else:
            # A broadcast tensor is read once, however large it looks.
            tensors = (each for each in tree_flatten((args, result))[0] if isinstance(each, Tensor))
            self.counts["traffic"] += sum(min(each.nbytes, each.untyped_storage().nbytes()) for each in tensors) / 1e6
        return result


def count(algorithm: str | Receiver, frames: rismp_torch.Simulation, **options: Any) -> dict[str, float]:
    """Return the counts of `estimate` on ``frames``: for one trial, but the calls for all."""
    with Ledger() as ledger:
        rismp_torch.estimate(**frames.observed, algorithm=algorithm, **options)
    return {name: total / (1 if name == "calls" else len(frames.y)) for name, total in ledger.counts.items()}


def row(algorithm: str) -> dict[str, Any]:
    """Return the counts at the paper's size and 20 dB, and the time that the host takes to draw a trial."""
    os.environ["RISMP_PRODUCT"] = "plain"
    torch.set_num_threads(1)
    frames = rismp_torch.simulate(trials=8, device="cpu")
    drawing = seconds(lambda: rismp_torch.simulate(trials=8, device="cpu"), torch.device("cpu"))
    return {name: round(value) for name, value in count(algorithm, frames).items()} | {"host ms": round(drawing / 8e-3)}
