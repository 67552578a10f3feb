"""A user's own YAML files, read as editors save them, and methods, as sources of Hydra configs."""

import io
import re
from pathlib import Path

from hydra.core.object_type import ObjectType
from hydra.plugins.config_source import ConfigResult, ConfigSource
from omegaconf import OmegaConf

from rismp_torch.files.text import read_text

# Hydra's own reader stops looking for this line at a byte-order mark or at ``---``.
_PACKAGE = re.compile(r"(?:\s*(?:#.*|---.*|%YAML.*)\n)*?\s*#\s*@package[ \t]+(\S+)")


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
        stream = io.StringIO(text := read_text(self._file(config_path)))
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
        configs = [each.stem for each in entries if each.suffix == ".yaml" and results_filter != ObjectType.GROUP]
        return configs + [each.name for each in entries if each.is_dir() and results_filter != ObjectType.CONFIG]
