"""The named configs: a module per line of work, each with a `CONFIGS` table."""

import importlib
import pkgutil

from pear_jax.errors import InputError, unknown_name
from pear_jax.models.interface import ModelConfig
from pear_jax.runs.config import Config
from pear_jax.runs.settings import flatten, from_settings, override
from pear_jax.storage import Location, PathLike, locate
from pear_jax.training.config_files import read_toml
from pear_jax.training.losses import losses_of
from pear_jax.training.optimisers import OPTIMISERS


def named_configs() -> dict[str, Config]:
    """All built-in configs, by name."""
    modules = (
        importlib.import_module(f"{__name__}.{m.name}") for m in pkgutil.iter_modules(__path__)
    )
    return dict(sorted(item for module in modules for item in module.CONFIGS.items()))


def load_config(source: Config | PathLike, *changes: str) -> Config:
    """A named config or a TOML file, with `key=value` changes.

    A file either starts from a named config, with `base = "NAME"`, or names `model.family`.
    """
    if isinstance(source, ModelConfig):
        name = type(source).__name__
        raise InputError(f"{name} holds only a model's settings.\nPass Config({name}(...)).")
    config = source if isinstance(source, Config) else _named_or_read(source)
    config = override(config, changes) if changes else config
    # Looking the names up refuses unknown ones.
    losses_of(config.training)
    OPTIMISERS[config.training.optimiser]
    return config


def _named_or_read(source: PathLike) -> Config:
    path, named = locate(source), named_configs()
    if str(source) in named:
        return named[str(source)]
    if path.is_file():
        return _from_file(path, named)
    if path.suffix or "/" in str(path):
        raise InputError(f"the config file {path} does not exist.\nCheck the path.")
    raise unknown_name("config", str(source), named)


def _from_file(path: Location, named: dict[str, Config]) -> Config:
    settings = read_toml(path)
    try:
        base = str(settings.pop("base", ""))
        if base and base not in named:
            raise unknown_name("config", base, named)
        if base:
            # A change of family resets the model's settings, so it has to come first.
            changes = sorted(flatten(settings), key=lambda item: not item[0].endswith("family"))
            return override(named[base], dict(changes))
        if "model" not in settings:
            raise InputError('it names no model.\nAdd a line such as base = "pear_small".')
        return from_settings(settings)
    except InputError as error:
        raise InputError(f"in {path}, {error}") from error
