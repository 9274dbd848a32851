"""Stores of simulated weather, for trying everything out without a download."""

import hashlib
import importlib.util
import json
import logging
from collections.abc import Iterator
from contextlib import nullcontext, suppress
from typing import Any, Literal, get_args

import jax
import numpy as np
from jaxtyping import Int

from pear_jax.cache import cache_folder
from pear_jax.data.fields import PEAR_FIELDS, Fields
from pear_jax.data.store import Store
from pear_jax.data.store_writer import StoreWriter, create_store
from pear_jax.data.times import DAY, format_time, parse_duration, parse_time
from pear_jax.errors import InputError, unknown_name
from pear_jax.grids import Grid, grid_to_dict, parse_grid
from pear_jax.progress import track
from pear_jax.simulation.atmosphere.interface import Atmosphere
from pear_jax.simulation.restarts import Restarts
from pear_jax.storage import PathLike, check_output, locate, publish, remove
from pear_jax.storage.locks import queued
from pear_jax.storage.workspaces import workspace

AtmosphereName = Literal["held-suarez", "earth"]

_VERSION = 1
"""Raise it when the same settings give other weather, so that cached stores are made again."""
_START = parse_time("2001-01-01")
_LIMITS = {"days": (0, 36_500), "seed": (0, 2**63), "truncation": (10, 170), "layers": (4, 64)}
_EARTH_RESOLUTION = (31, 8)
_RESTART = "restart.npz"

_log = logging.getLogger(__name__)


def simulate(
    out: PathLike,
    grid: Grid | str = "H32",
    days: float = 200,
    step: str = "6h",
    seed: int = 0,
    *,
    atmosphere: AtmosphereName = "held-suarez",
    truncation: int = 31,
    layers: int = 8,
    fields: Fields = PEAR_FIELDS,
    overwrite: bool = False,
) -> Store:
    """Integrate an atmosphere and write it to a store, from 2001-01-01 on.

    A store that these same settings made is kept as it is, and a stopped simulation goes on.
    `truncation` and `layers` set the resolution of the atmosphere, and `grid` only where it is
    sampled.
    """
    grid, seconds = parse_grid(grid), parse_duration(step)
    settings: dict[str, Any] = {"days": float(days), "seed": seed}
    settings |= {"truncation": truncation, "layers": layers}
    for name, (least, most) in _LIMITS.items():
        if not least <= settings[name] <= most:
            raise InputError(f"--{name} is {settings[name]:g}.\nUse {least} to {most}.")
    times = _START + seconds * np.arange(round(days * DAY) // seconds)
    if not times.size:
        raise InputError(f"{days:g} days hold no step of {step}.\nRaise --days, or lower --step.")
    if atmosphere != "held-suarez":  # Its stores keep the identity that they have always had.
        settings["atmosphere"] = atmosphere
    identity = _digest(settings, seconds, grid_to_dict(grid), fields.channels)
    if not overwrite and (made := _made_before(out, identity, times.size)):
        _log.info("%s already holds this simulation.", out)
        return made
    check_output(out, overwrite)

    model = _atmosphere(atmosphere, truncation, layers)
    spin_up = _START - seconds * np.arange(-(-model.spin_up // seconds), 0, -1)
    state = jax.tree.map(np.asarray, model.first_state(seed, int(spin_up[0])))
    target = locate(out).resolve()
    with workspace(target, "simulation", _RESTART) as folder:
        path, restarts = folder / "store", Restarts(folder / _RESTART, identity)
        if restarts.is_foreign() and not overwrite:
            raise InputError(
                f"a simulation with other settings was stopped on its way to {out}.\n"
                "Restore them to resume it, choose another --out, or pass --overwrite."
            )
        steps, state = (path.exists() and restarts.read(state)) or (0, state)
        if steps:
            _log.info("Resuming at %s.", format_time(int(spin_up[0]) + steps * seconds))
        else:
            _log.info(
                "Simulating %g days at T%d, after %d to spin up.",
                days, truncation, model.spin_up // DAY,
            )  # fmt: skip
            remove(folder / _RESTART)
            remove(path)
            source = f"{model.name}: T{truncation}, {layers} layers, seed {seed}"
            attrs = {"source": source, "simulation": identity}
            create_store(
                path, grid, fields, statics=model.statics(grid), attrs=attrs, simulated=True
            )
        states = model.trajectory(state, seconds)
        _record(model, states, np.r_[spin_up, times], steps, Store.open(path), fields, restarts)
        publish(path, target)
    return Store.open(out)


def default_store(grid: Grid | str, days: float = 60, step: str = "6h") -> Store:
    """The simulation with seed 0, made once and kept in the user's cache folder."""
    grid = parse_grid(grid)
    name = _digest(grid_to_dict(grid), float(days), parse_duration(step))
    path = cache_folder("simulated") / f"{name}.zarr"
    # Trainers that start together wait for the first. A finished store needs no writable cache.
    with nullcontext() if path.exists() else queued(path.with_name(f".{name}.queue")):
        return simulate(path, grid, days, step)


def _atmosphere(name: str, truncation: int, layers: int) -> Atmosphere:
    """Import the model on demand: Dinosaur is slow to import, and jcm is optional."""
    if name not in get_args(AtmosphereName):
        raise unknown_name("atmosphere", name, get_args(AtmosphereName))
    if name == "held-suarez":
        from pear_jax.simulation.atmosphere.held_suarez import HeldSuarez

        return HeldSuarez(truncation, layers)
    if (truncation, layers) != _EARTH_RESOLUTION:
        raise InputError(
            "the Earth's physics and boundary data are made for T31 with 8 layers.\n"
            "Leave out --truncation and --layers."
        )
    if not importlib.util.find_spec("jcm"):
        raise InputError(
            "the Earth's atmosphere needs the package jcm.\n"
            'In a checkout, run `make install EXTRAS=earth` or `pip install ".[earth]"`.'
        )
    from pear_jax.simulation.atmosphere.earth import Earth

    return Earth(truncation, layers)


def _record(
    model: Atmosphere,
    states: Iterator[Any],
    times: Int[np.ndarray, "time"],
    done: int,
    store: Store,
    fields: Fields,
    restarts: Restarts,
) -> None:
    """Take `states` for the `times` after those `done`, and write those that follow the spin-up."""
    if store.times.size:  # It was stopped between its last state and its move into place.
        return
    observe = jax.jit(lambda state: model.observe(state, store.grid, fields))
    writer = StoreWriter(store, fields)
    writer.adopt(times[:done][times[:done] >= _START])
    left = zip(range(done, times.size), states, strict=False)
    for steps, state in track(left, "Simulating", times.size - done):
        values = np.asarray(observe(state))
        if not np.isfinite(values).all():
            raise FloatingPointError(
                f"the simulation blew up by {format_time(int(times[steps]))}.\nTry another --seed."
            )
        if restarts.due:
            restarts.write(steps, state)
        if times[steps] >= _START:
            writer.append(times[steps, None], values[None])
    writer.commit()


def _made_before(path: PathLike, identity: str, count: int) -> Store | None:
    with suppress(InputError, OSError):
        store = Store.open(path)
        if store.attrs.get("simulation") == identity and store.times.size == count:
            return store
    return None


def _digest(*settings: object) -> str:
    return hashlib.sha256(json.dumps([_VERSION, *settings]).encode()).hexdigest()[:16]
