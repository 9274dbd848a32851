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

from pear_jax.released_calls import also_by_position, also_by_released_names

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
    "verification.entrants": "verification.scored_models",
    "verification.equivariance": "equivariance.measure",
    "verification.maps": "verification.diagnostics.maps",
    "verification.metrics": "verification.scores.metrics",
    "verification.notes": "verification.caveats",
    "verification.provenance": "verification.training_data",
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
    "data.statistics": {"States": "data.statistics:AnyArray"},
    "data.times": {"decode_times": "data.cf_times:decode_times"},
    "forecasting.cores.coupling": {"States": "forecasting.cores.coupling:Channels"},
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
    "ingestion.unlisted_variables": {
        "without_unusable_extras": "ingestion.unlisted_variables:without_unusable_unlisted"
    },
    "layers.geocyclic": {"Image": "kernels.convolution:Images"},
    "layers.transformer": {"Stage": "layers.transformer:BlockSequence"},
    "models.pear": {"NestedStage": "models.pear:NestedSequence"},
    "reports.style": {"Pen": "reports.style:LineStyle", "pens": "reports.style:line_styles"},
    "retired": {
        "ATTEMPTS": "storage.clients:ATTEMPTS",
        "FIRST_PAUSE": "storage.clients:FIRST_PAUSE",
        "is_url": "storage.locations:is_url",
    },
    "verification.baselines": {
        "CLIMATOLOGY": "verification.baselines.references:CLIMATOLOGY",
        "Normal": "verification.baselines.references:ClimatologyForecast",
        "PERSISTENCE": "verification.baselines.references:PERSISTENCE",
        "Persistence": "verification.baselines.references:Persistence",
    },
    "verification.cases": {"Contest": "verification.cases:Evaluation"},
    "verification.caveats": {
        "Notes": "verification.caveats:Caveats",
        "after_scoring": "verification.caveats:check_scores",
        "before_scoring": "verification.caveats:check_setup",
        "logger": "verification.caveats:_log",
    },
    "verification.scored_models": {
        "Entrant": "verification.scored_models:ScoredModel",
        "enter": "verification.scored_models:scored_models",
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

RENAMED_ARGUMENTS: dict[str, tuple[str, ...]] = {
    "reports.charts": ("Line",),
    "reports.field_views": ("spectrum_charts", "FieldView"),
    "reports.page": ("swatch", "legend"),
    "reports.scorecard": ("score_table",),
    "reports.wind_views": ("wind_views",),
    "verification.cases": ("Evaluation",),
    "verification.caveats": ("check_setup", "check_scores"),
    "verification.diagnostics.balance": ("Balance",),
    "verification.diagnostics.maps": ("Maps",),
    "verification.diagnostics.ranks": ("Ranks",),
    "verification.diagnostics.series": ("Drift", "PointSeries"),
    "verification.diagnostics.spectra": ("Spectra",),
    "verification.schedule": ("make_schedule",),
    "verification.scores.accumulation": ("Scores",),
    "verification.training_data": (
        "find_period",
        "check_calendars",
        "training_states",
        "find_climatology",
    ),
}
"""For a module, what also takes the released names of `released_calls.ARGUMENTS`."""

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
        changed = name in RENAMED or name in KEYWORD_ONLY or name in RENAMED_ARGUMENTS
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
            kind.__init__ = also_by_position(kind.__init__)
        for name in RENAMED_ARGUMENTS.get(path, ()):
            setattr(module, name, also_by_released_names(getattr(module, name)))
        names, own = RENAMED.get(path, {}), vars(module).get("__getattr__")

        def look_up(name: str) -> Any:
            if name in names:
                return pkgutil.resolve_name(_PREFIX + names[name])
            if own:
                return own(name)
            raise AttributeError(f"module {self.name!r} has no attribute {name!r}")

        vars(module)["__getattr__"] = look_up
