"""A user's own YAML files, read as editors save them, and methods, as sources of Hydra configs."""

import io
import re
from pathlib import Path
from typing import Any

import yaml
from hydra.core.object_type import ObjectType
from hydra.plugins.config_source import ConfigResult, ConfigSource
from omegaconf import OmegaConf

from rismp_torch.errors import InputError
from rismp_torch.files.text import read_text

MOST_BYTES, MOST_LEVELS, MOST_VALUES = 1_000_000, 20, 10_000

# Hydra's own reader stops looking for this line at a byte-order mark or at ``---``.
_PACKAGE = re.compile(r"(?:[ \t]*+(?:#.*+|---.*+|%YAML.*+)?\n)*?[ \t]*+#[ \t]*+@package[ \t]+(\S+)")


def read_preset(path: Path) -> str:
    """Return the text of a YAML file, or refuse one that is too large or too deep, with its aliases written out."""
    if path.stat().st_size > MOST_BYTES:
        raise InputError(f"{path} is larger than the limit of {MOST_BYTES:,} bytes for a config file")
    stream = io.StringIO(text := read_text(path))
    stream.name = str(path)  # For YAML's error messages.
    total = 0
    named = dict[str | None, tuple[int, int]]()
    opened = list[list[Any]]()
    for event in yaml.parse(stream, getattr(yaml, "CSafeLoader", yaml.SafeLoader)):
        values, depth = 0, 0
        if isinstance(event, yaml.AliasEvent):
            if any(anchor == event.anchor for anchor, *_ in opened):
                raise InputError(f"{path}: the alias *{event.anchor} stands inside its own anchor")
            values, depth = named.get(event.anchor, (1, 0))
        elif isinstance(event, yaml.ScalarEvent):
            values, depth = named[event.anchor] = 1, 0
        elif isinstance(event, yaml.CollectionStartEvent):
            opened.append([event.anchor, total, 0])
            values = 1
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before, depth = opened.pop()
            named[anchor] = total - before, (depth := depth + 1)
        total += values
        if opened:
            opened[-1][2] = max(opened[-1][2], depth)
        if len(opened) + depth > MOST_LEVELS:
            raise InputError(f"{path} is nested deeper than the limit of {MOST_LEVELS} levels")
        if total > MOST_VALUES:
            raise InputError(
                f"{path} holds more than the limit of {MOST_VALUES:,} values, with its aliases written out"
            )
    return text


class MethodSource(ConfigSource):
    """An option of ``algorithm`` for each ``module:name``, so that a user's method needs no file of its own."""

    @staticmethod
    def scheme() -> str:
        return "methods"

    def _name(self, config_path: str) -> str | None:
        found = re.fullmatch(r"algorithm/([^/:]+:[^/:]+?)(\.yaml)?", config_path)
        return found[1] if found else None

    def load_config(self, config_path: str) -> ConfigResult:
        config = OmegaConf.create({"name": self._name(config_path)})
        return ConfigResult(self.provider, self.full_path(), config, {"package": None})

    def available(self) -> bool:
        return True

    def is_group(self, config_path: str) -> bool:
        return False

    def is_config(self, config_path: str) -> bool:
        return self._name(config_path) is not None

    def list(self, config_path: str, results_filter: ObjectType | None) -> list[str]:
        return []


class TextSource(ConfigSource):
    """The YAML files in a folder."""

    @staticmethod
    def scheme() -> str:
        return "text"

    @classmethod
    def address(cls, folder: str | Path) -> str:
        """Return ``folder`` as an entry of Hydra's search path."""
        return f"{cls.scheme()}://{Path(folder).expanduser().absolute()}"

    def _file(self, config_path: str) -> Path:
        return Path(self.path, config_path.removesuffix(".yaml") + ".yaml")

    def load_config(self, config_path: str) -> ConfigResult:
        stream = io.StringIO(text := read_preset(self._file(config_path)))
        stream.name = str(self._file(config_path))  # For YAML's error messages.
        header = _PACKAGE.match(text)
        return ConfigResult(
            self.provider, self.full_path(), OmegaConf.load(stream), {"package": header[1] if header else None}
        )

    def available(self) -> bool:
        return self.is_group("")

    def is_group(self, config_path: str) -> bool:
        return Path(self.path, config_path).is_dir()

    def is_config(self, config_path: str) -> bool:
        return self._file(config_path).is_file()

    def list(self, config_path: str, results_filter: ObjectType | None) -> list[str]:
        entries = sorted(Path(self.path, config_path).iterdir())
        configs = [entry.stem for entry in entries if entry.suffix == ".yaml" and results_filter != ObjectType.GROUP]
        return configs + [entry.name for entry in entries if entry.is_dir() and results_filter != ObjectType.CONFIG]
