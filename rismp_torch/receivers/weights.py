"""An `Unrolled` receiver in a file: plain values and tensors only, with a digest that shows damage."""

import hashlib
import io
import json
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from rismp_torch.atomic import atomic_write
from rismp_torch.errors import InputError
from rismp_torch.receivers.base import Receiver
from rismp_torch.receivers.bvamp.receiver import BVAMP
from rismp_torch.receivers.joint.scheduled_em import ScheduledEM
from rismp_torch.receivers.paper.receiver import BAMP, BUTAMP
from rismp_torch.receivers.unrolled import Unrolled

FORMAT = 1
_KIND = "rismp-torch weights"
# A file never names code to import: the class of any other receiver has to come from the caller.
_OURS: dict[str, type[Receiver]] = {receiver.__name__: receiver for receiver in (BAMP, BUTAMP, BVAMP, ScheduledEM)}


def _digest(content: Mapping[str, Any]) -> str:
    def plain(value: Any) -> Any:
        return value.tolist() if isinstance(value, Tensor) else repr(value)

    return hashlib.sha256(json.dumps(content, sort_keys=True, default=plain).encode()).hexdigest()[:16]


def describe(model: Unrolled) -> dict[str, Any]:
    """Return everything that determines ``model``'s output: its receiver, settings, iterations and weights."""
    receiver = model.receiver
    settings = {name: getattr(receiver, name) for name in receiver.default_settings() if hasattr(receiver, name)}
    return {
        "receiver": type(receiver).__name__,
        "settings": json.loads(json.dumps(settings, default=lambda value: value.item())),
        "iterations": list(model.iterations),
        "weights": {name: value.detach().cpu().clone() for name, value in model.state_dict().items()},
    }


def fingerprint(model: Unrolled) -> str:
    """Return a short name that only models with equal settings and weights share."""
    return _digest(describe(model))


def write_file(path: str | Path, content: Mapping[str, Any]) -> None:
    """Write ``content``, which extends what `describe` gives, so that ``path`` is never half written."""
    whole = {"kind": _KIND, "format": FORMAT, **content}
    buffer = io.BytesIO()
    torch.save(whole | {"digest": _digest(whole)}, buffer)
    with atomic_write(Path(path).expanduser()) as file:
        file.write(buffer.getvalue())


def read_file(path: str | Path) -> dict[str, Any]:
    """Return what `write_file` wrote, or raise an `InputError` that names the file and what is wrong with it."""
    try:
        stored = Path(path).expanduser().read_bytes()
    except OSError as error:
        raise InputError(f"the weights {path} cannot be read: {error.strerror}; check the path") from None
    try:
        with warnings.catch_warnings(action="ignore"):
            content = torch.load(io.BytesIO(stored), map_location="cpu", weights_only=True)
    except MemoryError:
        raise
    except Exception:  # torch has no one exception for a file that it cannot read.
        raise InputError(
            f"the weights {path} are damaged, or hold more than plain values and tensors; copy or save them again"
        ) from None
    if not isinstance(content, dict) or content.get("kind") != _KIND:
        raise InputError(f"{path} is not a file of weights, or is damaged; give one from rismp-train or save_weights")
    if isinstance(content.get("format"), int) and content["format"] > FORMAT:
        raise InputError(
            f"{path} is from a newer release (weights format {content['format']}, above {FORMAT}); upgrade rismp-torch"
        )
    if content.pop("digest", None) != _digest(content):
        raise InputError(f"the weights {path} are damaged: they do not match their digest; copy or save them again")
    return content


def save_weights(model: Unrolled, path: str | Path) -> None:
    """Write ``model`` to ``path``, with its ``trained_on``, for `load_weights` and ``algorithm=unrolled``."""
    if not isinstance(model, Unrolled):
        raise InputError(f"save_weights takes an Unrolled receiver, not {type(model).__name__}")
    write_file(path, describe(model) | {"trained_on": json.loads(json.dumps(model.trained_on, default=repr))})


def load_weights(path: str | Path, receiver: type[Receiver] | None = None) -> Unrolled:
    """Return the model that ``rismp-train`` or `save_weights` wrote to ``path``. No code in the file is run.

    It is in ``eval()`` mode; call ``train()`` to train it further.

    Args:
        path: the file.
        receiver: the class that the weights must be for. One of your own has to be given.

    Raises:
        InputError: if the file is damaged, or is for another receiver.
    """
    content = read_file(path)
    name = content["receiver"]
    if receiver is not None and receiver.__name__ != name:
        raise InputError(f"the weights {path} are for {name}, not {receiver.__name__}; give {name} as receiver")
    if (chosen := receiver or _OURS.get(name)) is None:
        raise InputError(f"the weights {path} are for a receiver {name} of your own; name its class as receiver")
    try:
        model = Unrolled(chosen(**content["settings"]), content["iterations"])
        model.to(next(iter(content["weights"].values())).dtype).load_state_dict(content["weights"])
    except (TypeError, RuntimeError):
        raise InputError(
            f"the weights {path} are for another version of {name}, with other settings or parameters; train them again"
        ) from None
    if not all(weight.isfinite().all() for weight in model.parameters()):
        raise InputError(f"the weights {path} are not all finite, so their training diverged; train them again")
    model.trained_on = content["trained_on"]
    return model.eval()
