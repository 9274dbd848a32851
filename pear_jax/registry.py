"""Classes by the names that configs and runs use: ours, and those that users add."""

import functools
import importlib
import inspect
import os
import pkgutil
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from importlib.metadata import entry_points, packages_distributions
from pathlib import Path
from typing import Generic, TypeVar

from pear_jax.errors import InputError, unknown_name

T = TypeVar("T")

_PLUGINS = "PEAR_PLUGINS"
_NAME = "_registered_name"


class NotRegisteredError(InputError):
    """No class is known by `name`."""

    def __init__(self, message: str, name: str = "") -> None:
        super().__init__(message)
        self.name = name


@dataclass(frozen=True, eq=False)
class Registry(Generic[T]):
    """Finds a class that is defined in this process, installed, or listed in `PEAR_PLUGINS`.

    A run holds only the name, so opening one never imports code of its choosing.
    """

    kind: str
    group: str
    """Of the entry points through which packages add theirs."""
    ours: Mapping[str, str] = field(default_factory=dict)
    """The `module:class` of those that are imported on demand."""
    ours_replaceable: bool = False
    _classes: dict[str, type[T]] = field(default_factory=dict, init=False)

    def add(self, cls: type[T], name: str | None) -> None:
        """Register `cls`, if it has a name. A later class takes over, as in a notebook."""
        # `@dataclass(slots=True)` makes the class anew, with its attributes but not its keywords.
        if not (name := name or vars(cls).get(_NAME)):
            return
        taken = name in self.ours or (name in self._classes and _is_ours(self._classes[name]))
        if taken and not (self.ours_replaceable or _is_ours(cls)):
            raise InputError(
                f"the {self.kind} {name!r} is built in.\nGive {cls.__name__} another name."
            )
        setattr(cls, _NAME, name)
        self._classes[name] = cls

    def __getitem__(self, name: str) -> type[T]:
        if name not in self._classes:
            self._find(name)
        return self._classes[name]

    def name_of(self, cls: type[T]) -> str:
        """The name under which a run finds this very class again."""
        for name, known in self._classes.items():
            if known is cls:
                return name
        if taken := vars(cls).get(_NAME):
            raise InputError(
                f"a later class has taken the name {taken!r} from {cls.__name__}.\n"
                "Make the config again from the later one, or give each its own name."
            )
        places = [(name, place) for name, place in self.ours.items() if _is_ours(cls)]
        places += [(point.name, point.value) for point in entry_points(group=self.group)]
        for name, place in places:
            if place.endswith(f":{cls.__qualname__}") and self[name] is cls:
                return name
        base = cls.__bases__[0].__name__
        raise InputError(
            f"{cls.__name__} is not a registered {self.kind}, so a run could not find it again.\n"
            f'Name it, as in `class {cls.__name__}({base}, name="mine")`.'
        )

    def _find(self, name: str) -> None:
        if name in self.ours:
            self._classes[name] = pkgutil.resolve_name(self.ours[name])
            return
        _import_plugins()
        if name in self._classes:
            return
        installed = entry_points(group=self.group)
        if name not in installed.names:
            known = {*self.ours, *self._classes, *installed.names}
            raise NotRegisteredError(
                f"{unknown_name(self.kind, name, known)} For your own, see {_PLUGINS} in "
                "docs/extending.md.",
                name,
            )
        try:
            self._classes[name] = installed[name].load()
        except (ImportError, AttributeError) as error:
            raise InputError(
                f"the {self.kind} {name!r} is installed as {installed[name].value}, which cannot "
                f"be imported ({error}).\nInstall its package again."
            ) from error


def origin_of(cls: type) -> str | None:
    """Say where a user's class comes from, for someone who lacks it. None for our own."""
    if _is_ours(cls):
        return None
    if packages := _installed_packages().get(cls.__module__.partition(".")[0]):
        return f"{cls.__module__}.{cls.__qualname__}, of the package {packages[0]}"
    if cls.__module__ != "__main__":
        return f"{cls.__module__}.{cls.__qualname__}"
    script = getattr(inspect.getmodule(cls), "__file__", "an interactive session")
    return f"{cls.__qualname__}, defined in {Path(script).name}"


@functools.cache
def _installed_packages() -> Mapping[str, list[str]]:
    """The packages that supply each top-level module. Finding them reads all their file lists."""
    return packages_distributions()


def _is_ours(cls: type) -> bool:
    return cls.__module__.startswith("pear_jax.")


def _import_plugins() -> None:
    """Import the modules and Python files that the user lists, as `PATH` lists folders."""
    for plugin in filter(None, os.environ.get(_PLUGINS, "").split(os.pathsep)):
        file = Path(plugin).resolve() if plugin.endswith(".py") else None
        if file and str(file.parent) not in sys.path:
            sys.path.append(str(file.parent))
        try:
            module = importlib.import_module(file.stem if file else plugin)
        except ImportError as error:
            raise InputError(
                f"{_PLUGINS} lists {plugin}, which cannot be imported ({error}).\n"
                "List Python files or modules."
            ) from error
        if file and Path(getattr(module, "__file__", None) or "").resolve() != file:
            raise InputError(
                f"{_PLUGINS} lists {plugin}, but another module is named {file.stem}.\n"
                "Check the path, or rename the file."
            )
