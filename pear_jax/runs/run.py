"""A run: a folder that holds all that a trained model needs, and can be moved."""

import dataclasses
import io
import json
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self
from zipfile import BadZipFile

import numpy as np
from flax import nnx
from jaxtyping import Float

from pear_jax.data.fields import Fields
from pear_jax.data.forcings import Forcings
from pear_jax.data.statistics import Statistics
from pear_jax.data.times import Period, format_duration
from pear_jax.errors import InputError
from pear_jax.grids import Grid, grid_from_dict, grid_to_dict
from pear_jax.grids.regrid import Method
from pear_jax.models.families import family_name
from pear_jax.models.interface import ModelConfig, Signature
from pear_jax.registry import NotRegisteredError, origin_of
from pear_jax.runs.checkpoints import Checkpoints, Which
from pear_jax.runs.config import Config
from pear_jax.runs.settings import from_settings, to_settings
from pear_jax.runs.weights import assemble, shapes_of
from pear_jax.storage import Location, PathLike, locate, write_whole

FORMAT_VERSION = 2
"""Format 1 records neither ancestors nor daily means."""
_RECORD = "run.json"
_ARRAYS = "statistics.npz"


@dataclass(frozen=True)
class TrainingData:
    """What a run was trained on."""

    grid: Grid
    fields: Fields
    step: int
    calendar: str
    train: Period
    valid: Period | None = None
    simulated: bool = False
    store: str | None = None
    """Where the store was; the run works without it."""
    fingerprint: str | None = None
    units: tuple[str, ...] = ()
    """Of each variable."""
    statics: tuple[str, ...] = ()
    method: Method = "auto"
    """How the store was regridded; initial states are regridded alike."""
    daily_mean: bool | None = None
    """Whether each state is the mean of a day; None if that was not recorded."""
    windows: tuple[tuple[str, int], ...] = ()
    """The variables that are summed or averaged over time, with the seconds."""

    def to_dict(self) -> dict[str, Any]:
        return dataclasses.asdict(self) | {"grid": grid_to_dict(self.grid)}

    @classmethod
    def from_dict(cls, record: dict[str, Any]) -> Self:
        typed: dict[str, Any] = {
            "grid": grid_from_dict(record["grid"]),
            "fields": Fields.from_dict(record["fields"]),
            "train": Period(**record["train"]),
            "valid": record["valid"] and Period(**record["valid"]),
            "units": tuple(record["units"]),
            "statics": tuple(record["statics"]),
            "windows": tuple(map(tuple, record.get("windows", ()))),
        }
        return cls(**(record | typed))


@dataclass(frozen=True)
class Ancestor:
    """A run whose weights were inherited through `init_from`."""

    name: str
    data: TrainingData | None
    """None if it was gone before it could be recorded, and with it all that came before."""

    def to_dict(self) -> dict[str, Any]:
        return {"name": self.name, "data": self.data and self.data.to_dict()}

    @classmethod
    def from_dict(cls, record: dict[str, Any]) -> Self:
        return cls(record["name"], record["data"] and TrainingData.from_dict(record["data"]))


@dataclass(frozen=True)
class Backend:
    """The kernels that a run last trained with, and the kind of device that they ran on."""

    name: str
    device: str


def is_run(path: PathLike) -> bool:
    """Whether `path` is a run's folder."""
    return (locate(path) / _RECORD).is_file()


@dataclass(frozen=True, eq=False)
class Run:
    """A config, the data and statistics that it was trained with, and its checkpoints."""

    path: Location
    config: Config
    data: TrainingData
    statistics: Statistics
    statics: Float[np.ndarray, "static cell"]
    time_mean: Float[np.ndarray, "channel cell"]
    """The mean state of the training times; empty in an imported run."""
    ancestors: tuple[Ancestor, ...] = ()
    """As recorded, the parent first. `ancestry.ancestors_of` also finds those of format 1."""
    format_version: int = FORMAT_VERSION
    """Of the record that was opened."""
    inherited_mean: Float[np.ndarray, "channel cell"] | None = None
    """The mean state that an ancestor's weights learned beside, if they used one."""
    backend: Backend | None = None
    """None if it was not recorded."""

    @classmethod
    def open(cls, path: "PathLike | Run") -> "Run":
        """Read the run in a folder or a bucket, without its weights. A `Run` passes through."""
        if isinstance(path, Run):
            return path
        path = locate(path)
        if not is_run(path):
            cause = f"has no {_RECORD}, so it is not a run" if path.exists() else "does not exist"
            raise InputError(f"{path} {cause}.\nName the folder that `pear train --out` wrote.")
        try:
            record = json.loads((path / _RECORD).read_text(encoding="utf-8"))
            if record["format_version"] > FORMAT_VERSION:
                raise InputError(
                    f"{path} is a run of format {record['format_version']}, and this version reads "
                    f"up to {FORMAT_VERSION}.\nUpgrade pear-jax."
                )
            with np.load(io.BytesIO((path / _ARRAYS).read_bytes()), allow_pickle=False) as file:
                arrays = dict(file)
            statics, time_mean = arrays.pop("statics"), arrays.pop("time_mean")
            config, data = from_settings(record["config"]), TrainingData.from_dict(record["data"])
            ancestors = tuple(map(Ancestor.from_dict, record.get("ancestors", ())))
            version, inherited = record["format_version"], arrays.pop("inherited_mean", None)
            scaling = Statistics(**arrays)
            backend = Backend(**record["backend"]) if record.get("backend") else None
            recorded = ancestors, version, inherited, backend
            return cls(path, config, data, scaling, statics, time_mean, *recorded)
        except NotRegisteredError as error:
            origin = record.get("classes", {}).get(error.name, "of an unknown class")
            raise InputError(
                f"{path} needs the model family {error.name!r} ({origin}).\nInstall its package, "
                "import it before you open the run, or name its file in PEAR_PLUGINS."
            ) from error
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, EOFError, FileNotFoundError, BadZipFile) as error:
            raise InputError(f"the run {path} is damaged ({error}).\nCopy it again.") from error

    def save(self) -> None:
        """Write all but the checkpoints. The record comes last, as it marks a folder as a run."""
        arrays = vars(self.statistics) | {"statics": self.statics, "time_mean": self.time_mean}
        if self.inherited_mean is not None:
            arrays["inherited_mean"] = self.inherited_mean
        np.savez(archive := io.BytesIO(), allow_pickle=False, **arrays)
        write_whole(self.path / _ARRAYS, archive.getvalue())
        self.save_record()

    def save_record(self) -> None:
        """Write `run.json` alone."""
        record = {
            "format_version": FORMAT_VERSION,
            "config": to_settings(self.config),
            "classes": self.users_classes,
            "data": self.data.to_dict(),
            "ancestors": [ancestor.to_dict() for ancestor in self.ancestors],
            "backend": self.backend and dataclasses.asdict(self.backend),
        }
        write_whole(self.path / _RECORD, f"{json.dumps(record, indent=2)}\n".encode())

    @property
    def name(self) -> str:
        """The folder's name, which labels the run in scores and reports."""
        return self.path.resolve().name

    @property
    def checkpoints(self) -> Checkpoints:
        """The saved weights and optimiser states."""
        return Checkpoints(self.path / "checkpoints")

    @cached_property
    def users_classes(self) -> dict[str, str]:
        """The origin of each model family in the config that is not built in."""
        return dict(_users_classes(self.config.model))

    @property
    def reference_mean(self) -> Float[np.ndarray, "channel cell"]:
        """The mean state that the network is given, or encodes departures from."""
        return self.time_mean if self.inherited_mean is None else self.inherited_mean

    @cached_property
    def forcings(self) -> Forcings:
        """The function from times to the forcings that the network is given."""
        data, names, mean = self.data, self.config.forecast.forcings, self.reference_mean
        mean = self.statistics.normalise(mean) if "mean" in names else mean
        return Forcings(data.grid, names, data.calendar, self.statics, data.fields, mean)

    @property
    def signature(self) -> Signature:
        """The grid, and the numbers of levels and variables that the network takes and gives."""
        fields, forecast = self.data.fields, self.config.forecast
        surface, upper = len(fields.surface), len(fields.upper)
        return Signature(
            grid=self.data.grid,
            levels=len(fields.levels),
            surface_in=surface * forecast.history + self.forcings.size + forecast.noise,
            upper_in=upper * forecast.history,
            surface_out=surface,
            upper_out=upper,
        )

    def abstract_model(self) -> nnx.Module:
        """The network as a template, which may hold shapes in place of weights."""
        if self.users_classes:  # Tracing would lose its bare arrays and random streams.
            return self.config.model.build(self.signature, nnx.Rngs(0))
        return nnx.eval_shape(lambda: self.config.model.build(self.signature, nnx.Rngs(0)))

    def count_parameters(self) -> int:
        """How many numbers training adjusts."""
        return sum(map(math.prod, shapes_of(self.abstract_model(), nnx.Param).values()))

    def model(self, checkpoint: Which = "latest") -> nnx.Module:
        """The trained network, with the averaged weights if training kept an average."""
        template = self.abstract_model()
        weights = self.checkpoints.read_weights(checkpoint)
        check_weights_fit(self, template, weights)
        model = assemble(template, weights)
        model.eval()
        return model

    def describe(self) -> str:
        """The summary that `pear info` prints."""
        data, steps = self.data, self.checkpoints.steps()
        lines = {
            "run": f"{self.path} (format {self.format_version})",
            "model": f"{family_name(self.config.model)}, {self.count_parameters():,} parameters",
            "grid": data.grid,
            "variables": ", ".join(data.fields.variables),
            "levels": ", ".join(f"{level:g}" for level in data.fields.levels) or "none",
            "step": format_duration(data.step) + (", of daily means" if data.daily_mean else ""),
            "data": "simulated" if data.simulated else data.store or "not recorded",
            "training": data.train.format(data.calendar),
            "validation": data.valid.format(data.calendar) if data.valid else "none",
            "checkpoints": f"{', '.join(map(str, steps)) or 'none'}"
            f" (of {self.config.training.steps or 0} steps)",
        }
        if self.backend:
            lines["back end"] = f"{self.backend.name}, on {self.backend.device}"
        if self.ancestors:
            lines["ancestors"] = ", ".join(ancestor.name for ancestor in self.ancestors)
        return "\n".join(f"{name:<12}{value}" for name, value in lines.items())


def check_weights_fit(run: Run, template: nnx.Module, weights: dict[str, np.ndarray]) -> None:
    """Refuse a checkpoint's weights if the run's config now builds another network."""
    wanted, found = shapes_of(template), {name: array.shape for name, array in weights.items()}
    if misfits := wanted.items() ^ found.items():
        name = min(misfits)[0]
        edited = " and ".join(run.users_classes.values()) or _RECORD
        raise InputError(
            f"the weights in {run.path} do not fit its config: {name} was saved with the shape "
            f"{found.get(name)}, and is now built with {wanted.get(name)}.\n"
            f"Undo edits to {edited}, or train anew."
        )


def _users_classes(model: ModelConfig) -> Iterator[tuple[str, str]]:
    if origin := origin_of(type(model)):
        yield family_name(model), origin
    for field in dataclasses.fields(model):
        if isinstance(inner := getattr(model, field.name), ModelConfig):
            yield from _users_classes(inner)
