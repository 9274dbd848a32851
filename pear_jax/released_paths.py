"""Where the modules and names of earlier releases live now, so that old imports keep working.

Nothing in the project uses the old paths. All paths are relative to `pear_jax`.
"""

import functools
import importlib
import inspect
import pkgutil
import sys
from collections.abc import Callable, Sequence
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
    "grids.harmonics": {"harmonics": "grids.harmonics:spherical_harmonics"},
    "grids.rings": {
        "Field": "grids.zonal_waves:Field",
        "Rings": "grids.zonal_waves:ZonalTransform",
        "Waves": "grids.zonal_waves:Waves",
        "contract": "grids.zonal_waves:contract",
        "rings_of": "grids.zonal_waves:zonal_transform",
    },
    "grids.rotation": {"Rings": "grids.rings:RingLayout", "rings_of": "grids.rings:ring_layout"},
    "ingestion.initial": {"States": "ingestion.initial:InitialStates"},
    "ingestion.messages": {
        "counted": "wording:counted",
        "in_bytes": "wording:in_bytes",
        "listed": "wording:listed",
    },
    "layers.geocyclic": {"Image": "kernels.convolution:Images"},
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

KEYWORD_ONLY: dict[str, tuple[str, ...]] = {
    "layers.field_space_attention": ("AxisAttention", "FieldSpaceBlock", "FieldSpaceStack"),
    "layers.local_mixing": ("LocalMlp",),
    "layers.patches": ("PatchEmbedding", "PatchRecovery", "Downsample", "Upsample"),
    "layers.residual_convolution": ("ResidualBlock", "BottleneckAttention", "Ladder"),
    "layers.ring_convolution": ("RingEmbedding", "RingRecovery", "RingBlock"),
    "layers.spherical": (
        "SpectralConvolution",
        "DiscoConvolution",
        "PixelShuffle",
        "FourierAnalysis",
        "SfnoBlock",
    ),
    "layers.transformer": ("WindowAttention",),
}
"""For a module, the classes whose keyword-only arguments a release also took by position."""

_PREFIX = "pear_jax."


def install() -> None:
    """Teach Python's import system the tables."""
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
        changed = name in RENAMED or name in KEYWORD_ONLY
        if changed and (spec := PathFinder.find_spec(fullname, path)) and spec.origin:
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
    """Loads a module as usual, and gives it back the names and call forms that it has lost."""

    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        path = self.name.removeprefix(_PREFIX)
        for name in KEYWORD_ONLY.get(path, ()):
            kind = getattr(module, name)
            kind.__init__ = _also_by_position(kind.__init__)
        names, own = RENAMED.get(path, {}), vars(module).get("__getattr__")

        def look_up(name: str) -> Any:
            if name in names:
                return pkgutil.resolve_name(_PREFIX + names[name])
            if own:
                return own(name)
            raise AttributeError(f"module {self.name!r} has no attribute {name!r}")

        vars(module)["__getattr__"] = look_up


def _also_by_position(function: Callable[..., None]) -> Callable[..., None]:
    """Let surplus positional arguments fill the keyword-only parameters, in their order."""
    parameters = inspect.signature(function).parameters
    keywords = [name for name, one in parameters.items() if one.kind is one.KEYWORD_ONLY]
    count = len(parameters) - len(keywords)

    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> None:
        if len(arguments) > len(parameters):
            return function(*arguments, **options)  # Python's own error says what is wrong.
        surplus = dict(zip(keywords, arguments[count:], strict=False))
        return function(*arguments[:count], **surplus, **options)

    return call
