"""What the three commands share: Hydra's start, and errors and warnings on one line."""

import functools
import io
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import hydra
import torch
import yaml
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from hydra.plugins.config_source import ConfigSource
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from tqdm import tqdm

from rismp_torch.errors import InputError

_EXPECTED = (
    InputError,
    OSError,
    MemoryError,
    torch.OutOfMemoryError,
    HydraException,
    OmegaConfBaseException,
    yaml.YAMLError,
    UnicodeDecodeError,
)
_INTERRUPTED = 130
_NO_HEADER = "a preset must begin with the line: # @package _global_"
_hydra_header = ConfigSource._get_header_dict
_WANTS_TRACEBACK = os.environ.get("HYDRA_FULL_ERROR") == "1"


@functools.cache
def say(message: str) -> None:
    """Show ``message`` on standard error, once, without breaking a progress bar."""
    tqdm.write(message, file=sys.stderr)


def _raised_by_config_loading(error: BaseException) -> bool:
    """Hydra reports some malformed files, such as a list at the top, with plain exceptions."""
    trace, last = error.__traceback__, ""
    while trace is not None:
        last, trace = trace.tb_frame.f_globals.get("__name__", ""), trace.tb_next
    return last.partition(".")[0] in ("hydra", "omegaconf", "yaml")


def is_expected(error: BaseException) -> bool:
    """Tell a fault in the input or the machine from one in the code, which deserves its traceback."""
    return isinstance(error, _EXPECTED) or _raised_by_config_loading(error)


def describe(error: BaseException) -> str:
    """Return the cause of ``error`` on one line."""
    message = str(error) or type(error).__name__
    if message == "unknown key experiment" or "@experiment." in message:
        return _NO_HEADER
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
        message = re.split(r"Config search path:|See https://", message)[0].replace(":\n\t", ": ").replace("\n\t", ", ")
        if error.__cause__ is not None and str(error.__cause__) not in str(error):
            message += f": {error.__cause__}"
    return " ".join(re.sub(r"\n+(?=Available)", "; ", message).split())


@contextmanager
def one_line_errors() -> Iterator[None]:
    """End the process with one line for an expected error. HYDRA_FULL_ERROR=1 shows the traceback instead."""
    try:
        yield
    except KeyboardInterrupt:
        say("interrupted")
        sys.exit(_INTERRUPTED)
    except Exception as error:
        if not is_expected(error) or _WANTS_TRACEBACK:
            raise
        sys.exit(f"error: {describe(error)}")


def _quote(argument: str, sweeping: bool) -> str:
    """Quote a value that Hydra's grammar does not take, such as a path with accents or brackets."""
    key, equals, value = argument.partition("=")
    if not equals or key.startswith("-") or value.startswith(("'", '"')):
        return argument
    try:
        OverridesParser.create().parse_overrides([argument])
    except HydraException:
        parts = value.split(",") if sweeping else [value]
        return f"{key}=" + ",".join(
            "'" + re.sub(r"(\\*)('|$)", lambda m: 2 * m[1] + m[2].replace("'", "\\'"), part) + "'" for part in parts
        )
    return argument


def plain(config: DictConfig) -> dict[str, Any]:
    """Return a command's own settings, resolved, without Hydra's."""
    own = OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])
    values = OmegaConf.to_container(own, resolve=True, throw_on_missing=True)
    return {str(key): value for key, value in dict(values or {}).items()}  # type: ignore[arg-type]


def _header(text: str) -> dict[str, str | None]:
    """Find a file's ``# @package`` line also behind a byte-order mark or ``---``, where Hydra stops looking."""
    return _hydra_header(re.sub(r"^---\s*$", "", text.removeprefix("\ufeff"), flags=re.MULTILINE))


def start(config_name: str, task: Callable[[DictConfig], None]) -> None:
    """Run ``task`` as a Hydra application, and let its errors through."""
    sweeping = bool({"-m", "--multirun"} & set(sys.argv))
    sys.argv[1:] = [_quote(argument, sweeping) for argument in sys.argv[1:]]
    say.cache_clear()
    ConfigSource._get_header_dict = staticmethod(_header)  # type: ignore[method-assign, assignment]
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A label must not cost the report in an ASCII terminal.
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Or Hydra prints its own report and exits.
    warnings.showwarning = lambda message, *_, **__: say(f"warning: {' '.join(str(message).split())}")
    hydra.main(config_path="pkg://rismp_torch.conf", config_name=config_name, version_base="1.3")(task)()
