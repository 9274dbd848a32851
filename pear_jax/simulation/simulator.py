"""Stores of simulated weather, for trying everything out without a download."""

import hashlib
import json
import logging
from contextlib import suppress

import numpy as np

from pear_jax.cache import cache_folder
from pear_jax.data.fields import PEAR_FIELDS, Fields
from pear_jax.data.store import Store
from pear_jax.data.store_writer import write_store
from pear_jax.data.times import DAY, GREGORIAN, format_time, parse_duration, parse_time
from pear_jax.errors import InputError
from pear_jax.grids import Grid, grid_to_dict, parse_grid
from pear_jax.progress import track
from pear_jax.storage.outputs import PathLike, check_output

_VERSION = 1
"""Raise it when the same settings give other weather, so that cached stores are made again."""
_START = parse_time("2001-01-01")
_SPIN_UP = 20 * DAY
_LIMITS = {"days": (0, 36_500), "seed": (0, 2**63), "truncation": (10, 170), "layers": (4, 64)}

_log = logging.getLogger(__name__)


def simulate(
    out: PathLike,
    grid: Grid | str = "H32",
    days: float = 200,
    step: str = "6h",
    seed: int = 0,
    *,
    truncation: int = 31,
    layers: int = 8,
    fields: Fields = PEAR_FIELDS,
    overwrite: bool = False,
) -> Store:
    """Integrate a Held-Suarez atmosphere and write it to a store, from 2001-01-01 on.

    A store that these same settings made is kept as it is. `truncation` and `layers` set the
    resolution of the atmosphere, and `grid` only where it is sampled.
    """
    grid, seconds = parse_grid(grid), parse_duration(step)
    settings = {"days": float(days), "seed": seed, "truncation": truncation, "layers": layers}
    for name, (least, most) in _LIMITS.items():
        if not least <= settings[name] <= most:
            raise InputError(f"--{name} is {settings[name]:g}.\nUse {least} to {most}.")
    times = _START + seconds * np.arange(round(days * DAY) // seconds)
    if not times.size:
        raise InputError(f"{days:g} days hold no step of {step}.\nRaise --days, or lower --step.")
    identity = _digest(settings, seconds, grid_to_dict(grid), fields.channels)
    if not overwrite and (made := _made_before(out, identity, times.size)):
        _log.info("%s already holds this simulation.", out)
        return made
    check_output(out, overwrite)

    from pear_jax.simulation.atmosphere.held_suarez import HeldSuarez  # Dinosaur is slow to import.

    _log.info("Simulating %g days at T%d, after %d to spin up.", days, truncation, _SPIN_UP // DAY)
    states = HeldSuarez(truncation, layers).run(grid, fields, seconds, seed, _SPIN_UP)
    attrs = {
        "source": f"Held-Suarez run of Dinosaur: T{truncation}, {layers} layers, seed {seed}",
        "simulation": identity,
    }
    with write_store(
        out, grid, fields, calendar=GREGORIAN, attrs=attrs, simulated=True, overwrite=overwrite
    ) as writer:
        for time, state in track(zip(times, states, strict=False), "Simulating", times.size):
            if not np.isfinite(state).all():
                raise FloatingPointError(
                    f"the simulation blew up by {format_time(int(time))}.\nTry another --seed."
                )
            writer.append(np.array([time]), state[None])
    return Store.open(out)


def default_store(grid: Grid | str, days: float = 60, step: str = "6h") -> Store:
    """The simulation with seed 0, made once and kept in the user's cache folder."""
    grid = parse_grid(grid)
    name = _digest(grid_to_dict(grid), float(days), parse_duration(step))
    return simulate(cache_folder("simulated") / f"{name}.zarr", grid, days, step)


def _made_before(path: PathLike, identity: str, count: int) -> Store | None:
    with suppress(InputError, OSError):
        store = Store.open(path)
        if store.attrs.get("simulation") == identity and store.times.size == count:
            return store
    return None


def _digest(*settings: object) -> str:
    return hashlib.sha256(json.dumps([_VERSION, *settings]).encode()).hexdigest()[:16]
