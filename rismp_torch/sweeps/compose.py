"""From overrides or keyword arguments to the points of a sweep. Options and presets exist only as YAML."""

import copy
import functools
import itertools
import math
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.config_search_path_impl import ConfigSearchPathImpl
from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.config_loader import ConfigLoader
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.plugins import Plugins
from hydra.types import RunMode
from hydra.version import VersionBase, setbase
from omegaconf import DictConfig, OmegaConf

from rismp_torch.errors import InputError
from rismp_torch.scenario.system import yielding_defaults
from rismp_torch.sweeps.failures import describe, is_expected
from rismp_torch.sweeps.presets import TextSource
from rismp_torch.sweeps.settings import GROUPS, assign, flatten

CONFIGS = "pkg://rismp_torch.conf"

MOST_POINTS = 20_000


@dataclass(frozen=True)
class Point:
    """One point's nested ``values``, and the dotted keys among them that the user has ``chosen``."""

    values: dict[str, Any]
    chosen: frozenset[str]

    def asked(self) -> dict[str, Any]:
        """Return a copy of the values, with null for each size whose default the user's own keys rule out."""
        values = copy.deepcopy(self.values)
        if isinstance(system := values.get("system"), dict):
            system |= {name: None for name in yielding_defaults(system) if f"system.{name}" not in self.chosen}
        fixed = [key for key in ("noise_var", "power_dbm") if values.get(key) is not None]
        if fixed and "snr_db" in self.chosen and values["snr_db"] is not None:
            raise InputError(f"{fixed[0]} and snr_db both set the noise; give one, and null for the other")
        return values


def plain(config: DictConfig) -> dict[str, Any]:
    """Return a command's own settings, resolved, without Hydra's."""
    own = OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])
    values = OmegaConf.to_container(own, resolve=True, throw_on_missing=True)
    return {str(key): value for key, value in dict(values or {}).items()}  # type: ignore[arg-type]


def _interpolates(config: DictConfig) -> bool:
    own = OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])
    return "${" in repr(OmegaConf.to_container(own))


def _as_overrides(options: Mapping[str, Any]) -> tuple[str, ...]:
    return tuple(f"{group}={options[group]}" for group in ("experiment", *GROUPS) if options.get(group))


def _is_number(override: Any) -> bool:
    """Tell whether ``override`` sets one of the command's own keys to a number."""
    is_own = not override.is_hydra_override() and override.key_or_group not in ("experiment", *GROUPS)
    return is_own and not override.is_delete() and isinstance(override.value(), int | float)


def _check_points(axes: Iterable[Iterable[Any]]) -> None:
    """Refuse too many combinations of these swept values, without listing them."""
    if math.prod(sum(1 for _ in itertools.islice(axis, MOST_POINTS + 1)) for axis in axes) > MOST_POINTS:
        raise InputError(f"the sweep has more than the limit of {MOST_POINTS:,} points; split it into several")


def _key(name: str) -> str:
    return name.removesuffix(".name")


def _simple(value: Any) -> Any:
    """Return a Python argument as YAML would have given it."""
    if isinstance(value, Mapping):
        return {str(key): _simple(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, Iterable) and not isinstance(value, str | bytes):
        return [_simple(item) for item in value]
    if isinstance(value, os.PathLike) or type(value).__module__ == "torch":
        return str(value)
    return value


def _dotted(keys: Mapping[str, Any]) -> dict[str, Any]:
    """Return nested or dotted ``keys`` as dotted ones, with each group's option under the group's name."""
    return {_key(key): value for key, value in flatten(_simple(keys)).items()}


def _loader(config_dir: str | Path | None = None) -> ConfigLoader:
    path = ConfigSearchPathImpl()
    path.append("hydra", "pkg://hydra.conf")
    path.append("main", CONFIGS)
    if config_dir is not None:
        if not Path(config_dir).expanduser().is_dir():
            raise InputError(f"config_dir={config_dir} is not a folder; name the folder that holds your YAML files")
        path.append("own", TextSource.address(config_dir))
    path.append("schema", "structured://")
    Plugins.instance().register(TextSource)
    return ConfigLoaderImpl(path)


@functools.cache
def _shipped() -> "Composer":
    """Return the composer of the package's own files, which do not change and are slow to compose."""
    return Composer(_loader())


class Composer:
    """Composes the configs that ``loader`` finds."""

    def __init__(self, loader: ConfigLoader) -> None:
        self.loader = loader
        self._composed: dict[tuple[str, ...], DictConfig] = {}
        # Composing takes a tenth of a second, so the points of a sweep share all that they can.
        self._values = functools.cache(self._plain_values)
        self._keys_in = functools.cache(self._read_keys)
        self._own_keys: dict[str, set[str]] = {}

    @functools.cached_property
    def _options(self) -> dict[str, list[str]]:
        return {group: self.loader.get_group_options(group) for group in ("experiment", *GROUPS)}

    def _with_options(self, overrides: tuple[str, ...]) -> DictConfig:
        if overrides not in self._composed:
            self._composed[overrides] = self.loader.load_configuration("config", list(overrides), RunMode.RUN)
        return self._composed[overrides]

    def _plain_values(self, overrides: tuple[str, ...]) -> tuple[dict[str, Any], bool]:
        """Return the values under these options, which callers must not change, and whether any interpolates."""
        return plain(self._with_options(overrides)), _interpolates(self._with_options(overrides))

    def _is_option(self, group: str, name: Any) -> bool:
        return name in self._options[group]

    def _read_keys(self, path: str) -> set[str]:
        """Return the keys that the YAML file at ``path`` sets, also those that it sets to their defaults."""
        if (source := next((known for known in self.loader.get_sources() if known.is_config(path)), None)) is None:
            return set()
        content: Any = OmegaConf.to_container(source.load_config(path).config)
        options = (key for entry in content.get("defaults") or () if isinstance(entry, dict) for key in entry)
        return set(flatten(content)) | {option.rpartition("/")[2] for option in options}

    def _point(self, config: DictConfig, values: dict[str, Any], given: Iterable[str]) -> Point:
        """A key counts as chosen if it is given, stands in the user's files, or is not its option's default."""
        flat = flatten(values)
        shipped = _shipped()
        options = {group: flat[group] for group in GROUPS if shipped._is_option(group, flat.get(group))}
        usual = flatten(shipped._values(_as_overrides(options))[0])
        chosen = set(given) | {key for key, value in flat.items() if key not in usual or usual[key] != value}
        if preset := config.hydra.runtime.choices.get("experiment"):
            chosen |= self._keys_in(f"experiment/{preset}")
        if config.hydra.job.config_name != "config":
            chosen |= self._keys_in(config.hydra.job.config_name)
        if isinstance(values.get("system"), dict) and yielding_defaults(values["system"]):
            if (choices := repr(config.hydra.runtime.choices)) not in self._own_keys:
                self._own_keys[choices] = self._keys_in_own_files(config)
            chosen |= self._own_keys[choices]
        return Point(values, frozenset(chosen))

    def _keys_in_own_files(self, config: DictConfig) -> set[str]:
        """Return the keys that any of the user's files in ``config`` sets, however deeply it is included."""
        name = config.hydra.job.config_name
        overrides = list(config.hydra.overrides.task)
        defaults = self.loader.compute_defaults_list(name, overrides, RunMode.RUN).defaults
        paths = (default.config_path for default in defaults)
        shipped = _shipped().loader.get_sources()
        own = (path for path in paths if path and not any(source.is_config(path) for source in shipped))
        return {key for path in own for key in self._keys_in(path)}

    def _parse(self, arguments: Sequence[str]) -> list[Any]:
        return OverridesParser.create(self.loader).parse_overrides(list(arguments))

    def _preset_arguments(self, config: DictConfig) -> list[str]:
        params = OmegaConf.select(config, "hydra.sweeper.params") or {}
        if not isinstance(params, Mapping):
            raise InputError("hydra.sweeper.params must give the values of each key, as in snr_db: 10,20")
        return [f"{key}={value}" for key, value in params.items()]

    def command_point(self, config: DictConfig) -> Point:
        """Return the point of a command's composed ``config``."""
        given = (_key(override.key_or_group) for override in self._parse(config.hydra.overrides.task))
        return self._point(config, plain(config), given)

    def command_sweep(self, config: DictConfig) -> tuple[list[Point], list[str]]:
        """Return the points of a multirun as Hydra's sweeper will make them, and the swept keys."""
        overrides = self._parse([*self._preset_arguments(config), *config.hydra.overrides.task])
        swept = dict.fromkeys(_key(override.key_or_group) for override in overrides if override.is_sweep_override())
        _check_points(override.sweep_iterator() for override in overrides if override.is_sweep_override())
        parse = functools.cache(lambda argument: self._parse([argument])[0])
        composed: dict[tuple[str, ...], tuple[DictConfig, dict[str, Any], bool]] = {}
        points = []
        for arguments in BasicSweeper.split_arguments(overrides, None)[0]:
            numbers = {
                argument: parse(argument)
                for argument in arguments
                if parse(argument).key_or_group in swept and _is_number(parse(argument))
            }
            # Jobs that differ only in numbers share one composition, unless other values follow from those.
            if (kind := tuple(argument for argument in arguments if argument not in numbers)) not in composed:
                first = self.loader.load_sweep_config(config, arguments)
                composed[kind] = first, plain(first), _interpolates(first)
            first, values, interpolates = composed[kind]
            values = plain(self.loader.load_sweep_config(config, arguments)) if interpolates else copy.deepcopy(values)
            for number in numbers.values():
                assign(values, number.key_or_group, number.value())
            points.append(self._point(first, values, (_key(parse(argument).key_or_group) for argument in arguments)))
        return points, list(swept)

    def keyword_point(self, keys: Mapping[str, Any]) -> Point:
        """Return the point for keyword arguments. A group takes an option's name, or a dict."""
        given = _dotted(keys)
        options = {group: given[group] for group in ("experiment", *GROUPS) if given.get(group) is not None}
        for group, name in options.items():
            if not isinstance(name, str):
                raise InputError(f"{group} must be the name of an option, or a dict with a name, not {name!r}")
        own = {group: name for group, name in options.items() if not self._is_option(group, name)}
        if "experiment" in own:
            known = ", ".join(self._options["experiment"])
            raise InputError(f"experiment must be one of {known}, not {own['experiment']!r}")
        overrides = _as_overrides({group: options[group] for group in options.keys() - own.keys()})
        config = self._with_options(overrides)
        values, interpolates = self._values(overrides)
        settings = {key: value for key, value in given.items() if key not in ("experiment", *GROUPS)}
        if interpolates:
            # Numbers go into the config, so that a preset's interpolations see them. Texts are not templates.
            config = copy.deepcopy(config)
            for key, value in settings.items():
                if isinstance(value, int | float) and OmegaConf.select(config, key) is not None:
                    OmegaConf.update(config, key, value, merge=False)
            values = plain(config)
        values = copy.deepcopy(values) | {group: {"name": name} for group, name in own.items()}
        for key, value in settings.items():
            assign(values, key, value)
        return self._point(config, values, given)

    def keyword_sweep(self, swept: Mapping[str, Any], keys: Mapping[str, Any]) -> tuple[list[Point], list[str]]:
        """Return the points for all combinations of the ``swept`` values and a preset's, and the swept keys."""
        fixed = _dotted(keys)
        axes = dict[str, list[Any]]()
        if self._is_option("experiment", fixed.get("experiment")):
            preset = self._with_options(_as_overrides({"experiment": fixed["experiment"]}))
            for override in self._parse(self._preset_arguments(preset)):
                if (key := _key(override.key_or_group)) not in fixed:
                    axes[key] = list(override.sweep_iterator()) if override.is_sweep_override() else [override.value()]
        _check_points(values for values in swept.values() if isinstance(values, range))
        for name, values in _simple(swept).items():
            if not isinstance(values, list):
                raise InputError(f"the swept {name} needs a list of values, not {values!r}")
            if _key(name) in fixed:
                raise InputError(f"{name} is both swept and fixed; give it once")
            axes[_key(name)] = values
        _check_points(axes.values())
        changes = [_dotted(dict(zip(axes, choice, strict=True))) for choice in itertools.product(*axes.values())]
        points = [self.keyword_point(fixed | change) for change in changes]
        return points, list(dict.fromkeys(key for change in changes for key in change))


@contextmanager
def composer(config_dir: str | Path | None = None) -> Iterator[Composer]:
    """Yield a composer that leaves alone any Hydra application around it, and that raises `InputError`."""
    versions = VersionBase.instance()
    callers = versions.version_base
    setbase("1.3")
    try:
        yield _shipped() if config_dir is None else Composer(_loader(config_dir))
    except Exception as error:
        if isinstance(error, InputError) or not is_expected(error):
            raise
        raise InputError(describe(error)) from error
    finally:
        versions.version_base = callers
