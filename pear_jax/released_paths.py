"""Where the modules and names of earlier releases live now, so that old imports keep working.

Nothing in the project uses the old paths. All paths are relative to `pear_jax`.
"""

import importlib
import pkgutil
import sys
from collections.abc import Sequence
from importlib.abc import Loader
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType
from typing import Any

MOVED: dict[str, str] = {
    "data.appending": "ingestion.appending",
    "data.assembly": "ingestion.assembly",
    "data.cleaning": "ingestion.cleaning",
    "data.extras": "ingestion.unlisted_variables",
    "data.ingest": "ingestion.ingest",
    "data.initial": "ingestion.initial",
    "data.inspection": "ingestion.inspection",
    "data.levels": "ingestion.levels",
    "data.notices": "ingestion.messages",
    "data.readers": "ingestion.readers",
    "data.request": "ingestion.request",
    "data.resumable": "ingestion.resumable",
    "data.sampling": "ingestion.sampling",
    "data.scanning": "ingestion.scanning",
    "data.selection": "ingestion.selection",
    "data.sizes": "ingestion.sizes",
    "data.timelines": "ingestion.timelines",
    "data.atmosphere": "simulation.atmosphere",
    "data.simulator": "simulation.simulator",
    "verification.balance": "verification.diagnostics.balance",
    "verification.bootstrap": "verification.scores.bootstrap",
    "verification.climatology": "verification.baselines.climatology",
    "verification.equivariance": "equivariance.measure",
    "verification.maps": "verification.diagnostics.maps",
    "verification.metrics": "verification.scores.metrics",
    "verification.ranks": "verification.diagnostics.ranks",
    "verification.ridge": "verification.baselines.ridge",
    "verification.series": "verification.diagnostics.series",
    "verification.spectra": "verification.diagnostics.spectra",
    "verification.states": "data.regridded_states",
    "verification.turned_forecasts": "equivariance.turned_forecasts",
    "ingestion.readers.remote": "retired",
    "outputs": "storage.outputs",
    "tour": "quickstart",
}
"""A released module or package, and the one that it has become."""

RENAMED: dict[str, dict[str, str]] = {
    "data.regridded_states": {"States": "data.regridded_states:RegriddedStates"},
    "data.times": {"decode_times": "data.cf_times:decode_times"},
    "ingestion.initial": {"States": "ingestion.initial:InitialStates"},
    "ingestion.messages": {
        "counted": "wording:counted",
        "in_bytes": "wording:in_bytes",
        "listed": "wording:listed",
    },
    "retired": {
        "ATTEMPTS": "storage.clients:ATTEMPTS",
        "FIRST_PAUSE": "storage.clients:FIRST_PAUSE",
        "is_url": "storage.locations:is_url",
    },
    "verification.baselines": {
        "CLIMATOLOGY": "verification.baselines.references:CLIMATOLOGY",
        "Normal": "verification.baselines.references:Normal",
        "PERSISTENCE": "verification.baselines.references:PERSISTENCE",
        "Persistence": "verification.baselines.references:Persistence",
    },
    "verification.scores": {"Scores": "verification.scores.accumulation:Scores"},
}
"""For a module of today, the released names that it has lost, each with its `module:name`."""

_PREFIX = "pear_jax."


def install() -> None:
    """Teach Python's import system the two tables."""
    sys.meta_path.insert(0, _Finder())


class _Finder:
    def find_spec(
        self, fullname: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if not fullname.startswith(_PREFIX):
            return None
        name = fullname.removeprefix(_PREFIX)
        package, _, module = name.rpartition(".")
        if name in MOVED:
            return ModuleSpec(fullname, _Alias(MOVED[name]))
        if package in MOVED:
            return ModuleSpec(fullname, _Alias(f"{MOVED[package]}.{module}"))
        if name in RENAMED and (spec := PathFinder.find_spec(fullname, path)) and spec.origin:
            spec.loader = _WithReleasedNames(fullname, spec.origin)
            return spec
        return None


class _Alias(Loader):
    """Makes an old path the very same module as the new one."""

    def __init__(self, name: str) -> None:
        self._name = name

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(_PREFIX + self._name)


class _WithReleasedNames(SourceFileLoader):
    """Loads a module as usual, and lets it look up the names that it has lost."""

    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        names, own = RENAMED[self.name.removeprefix(_PREFIX)], vars(module).get("__getattr__")

        def look_up(name: str) -> Any:
            if name in names:
                return pkgutil.resolve_name(_PREFIX + names[name])
            if own:
                return own(name)
            raise AttributeError(f"module {self.name!r} has no attribute {name!r}")

        vars(module)["__getattr__"] = look_up
