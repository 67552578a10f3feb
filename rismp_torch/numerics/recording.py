"""Recording the operations of one call as a graph. torch's own tracer does the same, but takes ten times as long."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, fx, nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_map_only


class _Recorder(TorchDispatchMode):
    """Adds a node to ``graph`` for each operation, and one to ``constants`` for each tensor that it has not seen."""

    def __init__(self) -> None:
        super().__init__()
        self.graph = fx.Graph()
        self.constants = nn.Module()
        self._nodes: dict[int, tuple[fx.Node, Tensor]] = {}  # The tensor is kept, or another could take its id.

    def note(self, tensor: Tensor, node: fx.Node) -> None:
        node.meta["dtype"] = tensor.dtype
        self._nodes[id(tensor)] = node, tensor

    def node_of(self, tensor: Tensor) -> fx.Node:
        if id(tensor) not in self._nodes:
            self.constants.register_buffer(name := f"constant_{len(self._nodes)}", tensor)
            self.note(tensor, self.graph.get_attr(name))
        return self._nodes[id(tensor)][0]

    def __torch_dispatch__(self, operation: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if _reads_values(operation, args):
            raise TypeError(f"it reads a tensor on the host, in {operation}")
        result = operation(*args, **(kwargs or {}))
        if operation is torch.ops.aten.lift_fresh.default:
            return result
        node = self.graph.call_function(operation, *tree_map_only(Tensor, self.node_of, (args, kwargs or {})))
        if isinstance(result, Tensor):
            self.note(result, node)
        elif isinstance(result, tuple | list):
            for place, tensor in enumerate(result):
                self.note(tensor, self.graph.call_function(operator.getitem, (node, place)))
        return result


def _reads_values(operation: Any, args: Any) -> bool:
    if operation is torch.ops.aten.index.Tensor:
        return any(index is not None and index.dtype == torch.bool for index in args[1])
    return torch.Tag.data_dependent_output in operation.tags or torch.Tag.dynamic_output_shape in operation.tags


def record(function: Callable[..., Sequence[Tensor]], inputs: Sequence[Tensor]) -> fx.GraphModule:
    """Return the graph of ``function(*inputs)``, without the operations that its outputs do not need."""
    recorder = _Recorder()
    for place, tensor in enumerate(inputs):
        recorder.note(tensor, recorder.graph.placeholder(f"input_{place}"))
    with recorder:
        outputs = function(*inputs)
    recorder.graph.output([recorder.node_of(tensor) for tensor in outputs])
    recorder.graph.eliminate_dead_code()
    return fx.GraphModule(recorder.constants, recorder.graph)
