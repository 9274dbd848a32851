"""A trained autoencoder, between states in physical units and codes."""

import hashlib
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import cast

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from pear_jax.data.fields import Fields
from pear_jax.data.store import Store
from pear_jax.data.times import format_time
from pear_jax.errors import InputError
from pear_jax.grids import HealpixGrid
from pear_jax.grids.regrid import regridder
from pear_jax.layers.multiscale import cells_at, join_levels, split_levels, to_zoom, zoom_of
from pear_jax.models.field_space.autoencoder import Autoencoder, AutoencoderConfig, Zooms
from pear_jax.runs.run import Run
from pear_jax.runs.weights import weights_of

State = Float[np.ndarray, "channel cell"]
Code = Float[np.ndarray, "channel number"]
"""The stored levels side by side, the base first."""

_SMOOTH_CORRECTIONS = 8
_CELLS_AT_ONCE = 2**22


def autoencoder_config(run: Run) -> AutoencoderConfig:
    """The run's model config, or an error if it is no autoencoder's."""
    if not isinstance(run.config.model, AutoencoderConfig):
        raise InputError(
            f"{run.path} holds a model for {run.config.model.task}, not an autoencoder.\n"
            "Train one with `pear train --config field_space_small`."
        )
    return run.config.model


def field_offset(run: Run) -> Float[np.ndarray, "channel #cell"]:
    """What is taken from a state before it is scaled."""
    anomalies = autoencoder_config(run).anomalies
    return run.reference_mean if anomalies else run.statistics.centre[:, None]


class Codec:
    """Encodes and decodes one state at a time, of `fields`: the run's or some of them."""

    def __init__(self, run: Run, fields: Fields | None = None) -> None:
        config = autoencoder_config(run)
        self.run, self.grid = run, cast(HealpixGrid, run.data.grid)
        self.fields = fields or run.data.fields
        self.zooms = Zooms.of(self.grid, config.ratio).stored(config.base_level)
        self.numbers = sum(map(cells_at, self.zooms))
        self._channels = np.array(self.fields.positions_in(run.data.fields, run.path), np.int32)
        self._offset = field_offset(run)[self._channels]
        self._scale = run.statistics.scale[self._channels, None]
        self._model = run.model()
        # Flattening a module takes longer than running a small one, so it is done once.
        self._weights, structure = jax.tree.flatten(self._model)

        # A file must decode alike on every device, whatever its default products are.
        @jax.default_matmul_precision("highest")
        def encode(weights: list[Array], x: Array, channels: Array) -> Array:
            model: Autoencoder = jax.tree.unflatten(structure, weights)
            return join_levels(model.encode(x, channels))

        @jax.default_matmul_precision("highest")
        def decode(weights: list[Array], code: Array, channels: Array) -> Array:
            model: Autoencoder = jax.tree.unflatten(structure, weights)
            return model.decode(split_levels(code, self.zooms), channels)

        self._encode, self._decode = jax.jit(encode), jax.jit(decode)

    @cached_property
    def identity(self) -> str:
        """A hash of the weights and the scaling, which a moved or renamed run keeps."""
        arrays = weights_of(self._model)
        arrays |= {"offset": field_offset(self.run), "scale": self.run.statistics.scale}
        digest = hashlib.sha256()
        for name in sorted(arrays):
            digest.update(name.encode() + np.asarray(arrays[name]).tobytes())
        return digest.hexdigest()

    def encode(self, state: State) -> Code:
        """The code of a state in physical units."""
        return self._in_parts(self._encode, (state - self._offset) / self._scale)

    def decode(self, code: Code) -> State:
        """The state, in physical units, that a code stands for."""
        return self._in_parts(self._decode, code) * self._scale + self._offset

    def super_resolve(self, coarse: State) -> State:
        """A fine state with the cell means `coarse`, and with finer levels from the model."""
        guess = self.matched(np.broadcast_to(self._offset, (len(coarse), self.grid.size)), coarse)
        return self.matched(self.decode(self.encode(guess)), coarse)

    def matched(self, fine: State, coarse: State) -> State:
        """Give `fine` the cell means `coarse`. Smoothly, as the model would keep blocks' edges."""
        zoom = zoom_of(coarse)
        bilinear = regridder(HealpixGrid(2**zoom), self.grid, "bilinear")
        for _ in range(_SMOOTH_CORRECTIONS):
            fine = fine + bilinear(coarse - to_zoom(fine, zoom))
        return fine + to_zoom(coarse - to_zoom(fine, zoom), self.grid.zoom)

    def check_store(self, store: Store) -> None:
        """Refuse a store that this model would turn into nonsense."""
        if not isinstance(store.grid, HealpixGrid) or store.grid.size > self.grid.size:
            raise InputError(
                f"{store.path} is on {store.grid}, and {self.run.path} takes {self.grid} or "
                f"coarser.\nIngest it with --nside {self.grid.nside}."
            )
        self.fields.positions_in(store.fields, store.path)
        units = dict(zip(self.run.data.fields.variables, self.run.data.units, strict=True))
        for name in self.fields.variables:
            if store.units(name) != units[name]:
                raise InputError(
                    f"{store.path} has {name} in {store.units(name)!r}, and {self.run.path} "
                    f"learned it in {units[name]!r}.\nConvert it, or train on this store."
                )

    def read(self, store: Store, index: int | np.integer) -> State:
        """One state of a store, or an error if it has missing values."""
        return next(self.stream(store, np.array([index])))

    def stream(self, store: Store, indices: Int[np.ndarray, "time"]) -> Iterator[State]:
        """Like `read` for each index in turn. From a bucket, several are read ahead."""
        for index, state in zip(indices, store.stream(indices, self.fields), strict=True):
            if not np.isfinite(state).all():
                when = format_time(store.times[index], store.calendar)
                raise InputError(
                    f"{store.path} has missing values on {when}, which a code cannot hold.\n"
                    "Ingest it again with --fill, or choose a period without them."
                )
            yield state

    def _in_parts(self, function: Callable[..., Array], x: np.ndarray) -> np.ndarray:
        """Apply `function` to a few channels at a time: 69 at zoom 8 would not fit in memory."""
        size = max(_CELLS_AT_ONCE // self.grid.size, 1)
        parts = (slice(start, start + size) for start in range(0, len(x), size))
        x = x.astype(np.float32)
        return np.concatenate([function(self._weights, x[p], self._channels[p]) for p in parts])
