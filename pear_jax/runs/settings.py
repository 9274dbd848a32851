"""Configs as plain nested settings: for run folders, TOML text and `--set key=value`."""

import dataclasses
import inspect
import json
import tomllib
import types
import typing
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import MISSING
from typing import Any, Literal

import tomli_w

from pear_jax.errors import InputError, unknown_name
from pear_jax.models.families import family_config, family_name
from pear_jax.models.interface import ModelConfig
from pear_jax.runs.config import Config, Stage

Settings = dict[str, Any]


def to_settings(value: Any) -> Any:
    """Dataclasses as dicts and tuples as lists; a model's dict names its family."""
    if isinstance(value, tuple | list):
        return [to_settings(item) for item in value]
    if isinstance(value, Mapping):
        return {name: to_settings(item) for name, item in value.items()}
    if not dataclasses.is_dataclass(value):
        return value
    family = {"family": family_name(value)} if isinstance(value, ModelConfig) else {}
    return family | {f.name: to_settings(getattr(value, f.name)) for f in dataclasses.fields(value)}


def from_settings(settings: Mapping[str, Any]) -> Config:
    """Undo `to_settings`, checking each key and the type of each value."""
    return _decode(Config, settings, "")


def flatten(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Each leaf under its dotted key."""
    for name, value in settings.items():
        if isinstance(value, Mapping):
            yield from flatten(value, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", value


def override(config: Config, changes: Mapping[str, Any] | Iterable[str]) -> Config:
    """Change settings, given as {key: value} or as `key=value` texts.

    A key is dotted, like `training.stages.0.rollout`, or any ending that only one key has.
    """
    settings = to_settings(config)
    pairs = changes.items() if isinstance(changes, Mapping) else map(_assignment, changes)
    for key, value in pairs:
        table, _, variable = key.rpartition(".")
        if table in ("variable_weights", "training.variable_weights"):
            settings["training"]["variable_weights"].setdefault(variable, 1.0)
            key = f"training.variable_weights.{variable}"
        places = dict(_places(settings))
        matches = [key] if key in places else [k for k in places if k.endswith(f".{key}")]
        # A stage repeats some of training's keys, and a short key means the outer one.
        depth = min((match.count(".") for match in matches), default=0)
        matches = [match for match in matches if match.count(".") == depth]
        if len(matches) > 1:
            raise InputError(f"the key {key!r} is ambiguous.\nUse {' or '.join(matches)}.")
        if not matches:
            raise unknown_name("config key", key, places)
        parent, name = places[matches[0]]
        if name == "family" and value != parent[name]:
            parent.clear()
            parent.update(_defaults_of(str(value)))
        if isinstance(value, _Typed) and value.startswith(("[{", "{")):
            value = value.read_as(dict)  # Tables are read at once, so that later keys reach in.
            if name == "stages":
                value = _decode(tuple[Stage, ...], value, matches[0])
        parent[name] = to_settings(value)
        if isinstance(following := settings["from_store"], list):
            settings["from_store"] = [one for one in following if not _decides(matches[0], one)]
    return from_settings(settings)


def _decides(given: str, key: str) -> bool:
    """Whether setting the key `given` leaves nothing for the store to choose in `key`."""
    given = {"model.family": "model", "training.epochs": "training.steps"}.get(given, given)
    return f"{key}.".startswith(f"{given}.") or given.startswith(f"{key}.")


def to_toml(config: Config) -> str:
    """TOML that `--config` reads back. TOML has no null, so None is written as "none"."""
    return tomli_w.dumps(_with_none_as_text(to_settings(config)))


def check_recordable(model: ModelConfig) -> None:
    """Refuse a config of the user's that would come back from a run as another."""
    kind, settings = type(model), to_settings(model)
    if inspect.get_annotations(kind) and "__dataclass_fields__" not in vars(kind):
        raise InputError(
            f"{kind.__name__} is not a dataclass, so a run would not record its settings.\n"
            "Put `@dataclass(frozen=True)` above it."
        )
    try:
        restored = _decode(ModelConfig, json.loads(json.dumps(settings)), "model")
    except (TypeError, InputError) as error:
        cause = str(error).partition("\n")[0].rstrip(".")
    else:
        cause = "" if restored == model else f"it would come back as {restored}"
    if cause:
        raise InputError(
            f"a run cannot record {model}: {cause}.\nGive each field a type and a value of int, "
            "float, str or bool, or a tuple or frozen dataclass of these. `| None` is allowed."
        )


def check_recipe(config: Config) -> None:
    """Refuse values given in Python that a run could not read back, such as a mistyped name."""
    for section in ("forecast", "training", "execution"):
        given = getattr(config, section)
        try:
            recorded = json.loads(json.dumps(to_settings(given)))
        except TypeError as error:
            raise InputError(
                f"a run cannot record the {section} settings ({error}).\n"
                "Give Python's own numbers, text and tuples."
            ) from None
        _decode(type(given), recorded, section)


def _defaults_of(family: str) -> Settings:
    """A family's settings, with None for those that the user has yet to give."""
    settings: Settings = {"family": family}
    for field in dataclasses.fields(family_config(family)):
        default = field.default if field.default_factory is MISSING else field.default_factory()
        settings[field.name] = None if default is MISSING else to_settings(default)
    return settings


def _with_none_as_text(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _with_none_as_text(item) for name, item in value.items()}
    if isinstance(value, list):
        return [_with_none_as_text(item) for item in value]
    return "none" if value is None else value


def _places(node: Any, prefix: str = "") -> Iterator[tuple[str, tuple[Any, Any]]]:
    """Every key that can be set, with the container and index that hold its value."""
    for name, value in node.items() if isinstance(node, dict) else enumerate(node):
        yield f"{prefix}{name}", (node, name)
        tables = isinstance(value, list) and all(isinstance(item, dict) for item in value)
        if isinstance(value, dict) or tables:
            yield from _places(value, f"{prefix}{name}.")


def _assignment(text: str) -> tuple[str, Any]:
    key, equals, value = text.partition("=")
    if not equals:
        raise InputError(f"--set {text} has no value.\nWrite it as key=value.")
    return key.strip().replace("-", "_"), _Typed(value.strip())


class _Typed(str):
    """Text from the command line, whose meaning depends on the setting's type."""

    def read_as(self, kind: Any) -> Any:
        if kind is str:
            return str(self)
        try:
            return tomllib.loads(f"value = {self.lower() if kind is bool else self}")["value"]
        except tomllib.TOMLDecodeError:
            if typing.get_origin(kind) is tuple:
                return [_Typed(p.strip()) for p in self.strip("[]()").split(",") if p.strip()]
            return str(self)


def _decode(kind: Any, value: Any, key: str) -> Any:
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin in (types.UnionType, typing.Union):
        if type(None) in arguments and str(value).lower() in ("none", "null"):
            return None
        return _decode(arguments[0], value, key)
    if isinstance(value, _Typed):
        value = value.read_as(kind)
    if origin is Literal:
        if value not in arguments:
            raise unknown_name(key, str(value), map(str, arguments))
        return value
    if origin is tuple:
        items = value if isinstance(value, list) else [value]
        kinds = arguments[:1] * len(items) if arguments[-1] is Ellipsis else arguments
        if len(kinds) != len(items):
            raise InputError(f"{key} is {value!r}.\nGive {len(kinds)} values.")
        return tuple(_decode(k, item, key) for k, item in zip(kinds, items, strict=True))
    if origin is Mapping and isinstance(value, Mapping):
        return {name: _decode(arguments[1], item, f"{key}.{name}") for name, item in value.items()}
    if dataclasses.is_dataclass(kind) and isinstance(value, Mapping):
        return _decode_table(kind, dict(value), f"{key}." if key else "")
    if type(value) is kind or (kind is float and type(value) is int):
        return value
    if kind is int and type(value) is float and value.is_integer():
        return int(value)
    wanted = {int: "a whole number", float: "a number", bool: "true or false", str: "text"}
    quoted = type(value) is str and type(_Typed(value).read_as(kind)) in (int, float, bool)
    fix = wanted.get(kind, "a table of settings") + (", without quotes" if quoted else "")
    raise InputError(f"{key} is {value!r}.\nGive {fix}.")


def _decode_table(kind: Any, table: Settings, prefix: str) -> Any:
    if issubclass(kind, ModelConfig):
        if "family" not in table:
            raise InputError(f'{prefix}family is missing.\nAdd it, such as family = "pear".')
        kind = family_config(str(table.pop("family")))
    hints = typing.get_type_hints(kind)
    known = [field.name for field in dataclasses.fields(kind)]
    for name in table.keys() - known:
        raise unknown_name("config key", prefix + name, (prefix + other for other in known))
    for field in dataclasses.fields(kind):
        required = field.default is MISSING and field.default_factory is MISSING
        if required and field.name not in table:
            raise InputError(f"{prefix}{field.name} is missing, and has no default.\nSet it.")
    return kind(**{name: _decode(hints[name], table[name], prefix + name) for name in table})
