"""What the package raises and warns with."""

import re

_NO_MEMORY = re.compile("can't allocate memory|out of memory|_ALLOC_FAILED|bad_alloc")


class InputError(ValueError):
    """Something that the caller gave cannot be used; the message names it, on one line."""


class BatchTooLargeError(InputError):
    """These frames would not fit in memory together."""


class SetupWarning(UserWarning):
    """The setup limits what can be identified; the message says why and what to change."""


def is_out_of_memory(error: BaseException) -> bool:
    """Tell whether ``error`` reports a lack of memory, as Python, torch or one of CUDA's libraries words it."""
    if isinstance(error, MemoryError | BatchTooLargeError) or type(error).__name__ == "OutOfMemoryError":
        return True
    return isinstance(error, RuntimeError) and bool(_NO_MEMORY.search(str(error)))
