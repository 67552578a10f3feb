"""What a receiver hands to the loop: its state, and the stages that it runs."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from rismp_torch.problem.problem import Problem
from rismp_torch.receivers.control import Control


@dataclass(frozen=True)
class State:
    """What a receiver carries between iterations, in any nesting of dataclasses, lists, tuples, dicts and priors.

    Tensors have the batch first, and are sliced when frames finish. One of one or two axes may also be shared by all.

    Attributes:
        residual: the mean of |y − fit|² over the entries that the stage uses, (B, 1, 1).
        change: the squared relative change of the estimate in the last step, (B, 1, 1).
    """

    residual: Tensor
    change: Tensor


@dataclass(frozen=True)
class Stage:
    """A run of iterations of one kind, such as those on the known rows.

    Attributes:
        enter: makes the stage's first state from the last stage's final one, or from None.
        step: one iteration. It must not modify its state, nor read tensors on the host.
        tolerance: a frame stops when its change is below this, times damping² and the noise's share of y,
            or has stayed just above that for long.
        epsilon: if given, the frame stops when its change is below this instead.
        slack: a step that raises the residual by more than this share is undone, and the pace halved.
            None never undoes a step.
        overshot: tells (B, 1, 1) whether a state's last step reversed much of the one before. Such a step is kept,
            but slows the pace.
        max_pace: how far the pace, the factor on ``damping``, may grow while steps succeed.
        adaptive: whether the pace scales ``damping``.
        provisional: the next stage may discard this one's result, so its divergence is not the frame's.
        first_pace: where the pace starts.
        parameters: for each iteration, its `Control.parameters`. With them, no frame stops early.
        reported: gives the parts of a state that a result needs and the residual does not follow from. Only they are
            then checked to be finite, and not the whole state.
        leave: is applied once to the final state of the frames that have run this stage.
        needed: tells (B, 1, 1), from the last stage's final state, which frames run this one. By default all do.
        rough: whether products marked ``rough`` may use bfloat16, in frames whose SNR is low enough to hide that.
        renewal: every so many steps, `Control.renews` lets a step redo work that the others reuse.
        compile_from: the number of trials, at the paper's size on a CPU, from which compiling the step pays. None if
            it cannot be traced into one graph. A step that renews is never compiled.
        first_step_differs: whether the first step does other work than later ones, or changes the state's shapes. If
            so, it is not compiled either.
    """

    enter: Callable[[Problem, Any], State]
    step: Callable[[Problem, Any, Control], State]
    max_iterations: int
    tolerance: float
    epsilon: float | None = None
    damping: float = 1.0
    slack: float | None = None
    overshot: Callable[[Any], Tensor] | None = None
    max_pace: float = 1.0
    adaptive: bool = True
    provisional: bool = False
    first_pace: float = 1.0
    parameters: Sequence[Mapping[str, Tensor]] = ()
    reported: Callable[[Any], Any] | None = None
    needed: Callable[[Problem, Any], Tensor] | None = None
    rough: bool = False
    renewal: int | None = None
    compile_from: int | None = None
    first_step_differs: bool = True
    leave: Callable[[Any], State] = lambda state: state
