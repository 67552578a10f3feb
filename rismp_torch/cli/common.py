"""What the commands share: Hydra's start, and errors and warnings on one line."""

import argparse
import atexit
import functools
import gc
import io
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import hydra
from hydra.core.config_search_path import ConfigSearchPath
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.plugins import Plugins
from hydra.errors import HydraException
from hydra.plugins.search_path_plugin import SearchPathPlugin
from omegaconf import DictConfig
from tqdm import tqdm

from rismp_torch.errors import InputError
from rismp_torch.priors.names import signal_name
from rismp_torch.sweeps.compose import CONFIGS
from rismp_torch.sweeps.failures import describe, is_expected
from rismp_torch.sweeps.presets import MethodSource, TextSource
from rismp_torch.sweeps.settings import GROUPS

_INTERRUPTED = 130
_OBJECTS_PER_COLLECTION = 50_000
_WANTS_TRACEBACK = os.environ.get("HYDRA_FULL_ERROR") == "1"


@functools.cache
def say(message: str) -> None:
    """Show ``message`` on standard error, once, without breaking a progress bar."""
    tqdm.write(message, file=sys.stderr)


@contextmanager
def few_collections() -> Iterator[None]:
    """Collect garbage less often. That saves a command about a second of scanning the libraries' own objects."""
    before = gc.get_threshold()
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    atexit.register(gc.freeze)
    try:
        yield
    finally:
        gc.set_threshold(*before)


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
    if key in ("hydra.run.dir", "hydra.sweep.dir") and value.startswith("~"):
        # A shell does not expand it there, and each job composes the folder's name anew from this text.
        expanded = Path(value).expanduser()
        return _quote(f"{key}={expanded}", sweeping) if expanded != Path(value) else argument
    if key == "signal":
        # Its options are files, whose names are in one spelling.
        with suppress(InputError):
            return "signal=" + ",".join(map(signal_name, value.split(",")))
    try:
        OverridesParser.create().parse_overrides([argument])
    except HydraException:
        parts = value.split(",") if sweeping else [value]
        return f"{key}=" + ",".join(
            "'" + re.sub(r"(\\*)('|$)", lambda m: 2 * m[1] + m[2].replace("'", "\\'"), part) + "'" for part in parts
        )
    return argument


def _for_any_algorithm(argument: str) -> list[str]:
    """Spell out a section's dict as dotted keys, and let an ``algorithm.`` key be one that some options lack.

    Hydra's sweeper keeps only the last override of a key, and checks keys against the default algorithm.
    """
    key, _, value = argument.partition("=")
    if key.startswith("algorithm.") and key != "algorithm.name":
        return [f"++{argument}"]
    if value.startswith("{") and key.isidentifier() and key not in GROUPS:
        parsed = OverridesParser.create().parse_overrides([argument])[0]
        if not parsed.is_sweep_override():
            given: Any = parsed._value
            return [f"{key}.{name}={parsed._get_value_element_as_str(element)}" for name, element in given.items()]
    return [argument]


class _OwnConfigs(SearchPathPlugin):
    """Adds the folder of ``--config-dir`` and the user's methods. A launcher's workers inherit the search path."""

    def manipulate_search_path(self, search_path: ConfigSearchPath) -> None:
        parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False, exit_on_error=False)
        parser.add_argument("--config-dir", "-cd", nargs="?")
        if folder := parser.parse_known_args()[0].config_dir:
            search_path.append("own", TextSource.address(folder))
        search_path.append("methods", f"{MethodSource.scheme()}://")


def start(config_name: str, task: Callable[[DictConfig], None]) -> None:
    """Run ``task`` as a Hydra application, and let its errors through."""
    sweeping = bool({"-m", "--multirun"} & set(sys.argv))
    sys.argv[1:] = [_quote(argument, sweeping) for argument in sys.argv[1:]]
    if config_name == "config":
        sys.argv[1:] = [part for argument in sys.argv[1:] for part in _for_any_algorithm(argument)]
    say.cache_clear()
    Plugins.instance().register(TextSource)
    Plugins.instance().register(MethodSource)
    Plugins.instance().register(_OwnConfigs)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A label must not cost the report in an ASCII terminal.
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Or Hydra prints its own report and exits.
    warnings.showwarning = lambda message, *_, **__: say(f"warning: {' '.join(str(message).split())}")
    hydra.main(config_path=CONFIGS, config_name=config_name, version_base="1.3")(task)()
