"""Telling a fault in the input from one in the code, and its cause on one line."""

import re

import yaml
from hydra.errors import HydraException
from omegaconf.errors import OmegaConfBaseException

from rismp_torch.errors import InputError, is_out_of_memory

_EXPECTED = (
    InputError,
    OSError,
    MemoryError,
    HydraException,
    OmegaConfBaseException,
    yaml.YAMLError,
    UnicodeDecodeError,
)
_NO_HEADER = "a preset must begin with the line: # @package _global_"


def _raised_by_config_loading(error: BaseException) -> bool:
    """Hydra reports some malformed files, such as a list at the top, with plain exceptions."""
    trace = error.__traceback__
    last = ""
    while trace is not None:
        last, trace = trace.tb_frame.f_globals.get("__name__", ""), trace.tb_next
    return last.partition(".")[0] in ("hydra", "omegaconf", "yaml")


def is_expected(error: BaseException) -> bool:
    """Tell a fault in the input or the machine from one in the code, which deserves its traceback."""
    return isinstance(error, _EXPECTED) or is_out_of_memory(error) or _raised_by_config_loading(error)


def describe(error: BaseException) -> str:
    """Return the cause of ``error`` on one line."""
    # Hydra wraps what a config source raises in a message about the defaults list.
    if isinstance(error, HydraException) and isinstance(error.__cause__ or error.__context__, InputError | MemoryError):
        return describe(error.__cause__ or error.__context__ or error)
    message = str(error) or type(error).__name__
    if message == "unknown key experiment" or "@experiment." in message:
        return _NO_HEADER
    if is_out_of_memory(error) and not isinstance(error, InputError):
        return f"out of memory: {' '.join(message.split())[:200]}"
    if isinstance(error, UnicodeDecodeError):
        return "a config file is not UTF-8 text; save it as UTF-8"
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if isinstance(error, HydraException):
        if found := re.match(r"Could not override '(.*?)'\.\nTo append", message):
            return f"unknown key {found[1]}; --help lists the keys"
        if found := re.match(r"Ambiguous value for argument '(.*)'", message):
            return f"{found[1]} lists several values; add -m to sweep them, or use [brackets] or quotes for one value"
        if re.search(r"(Could not find|Could not load) 'hydra/launcher/(joblib|submitit_\w+)'", message):
            return f"this launcher needs the optional extra [{'joblib' if 'launcher/joblib' in message else 'slurm'}]"
        if found := re.search(r"Could not (?:find|load) 'hydra/sweeper/(\w+)'", message):
            return f"hydra/sweeper={found[1]} is not supported; call rismp_torch.sweep from its own loop instead"
        message = re.split(r"Config search path:|See https://", message)[0].replace(":\n\t", ": ").replace("\n\t", ", ")
        if error.__cause__ is not None and str(error.__cause__) not in str(error):
            message += f": {error.__cause__}"
    return " ".join(re.sub(r"\n+(?=Available)", "; ", message).split())
