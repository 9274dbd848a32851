"""Run the dynamical core alone from the first time of a store, and print signs of its health."""

import sys
from pathlib import Path

import numpy as np

from pear_jax.cli.terminal import run_command
from pear_jax.data.store import Store
from pear_jax.data.times import DAY
from pear_jax.forecasting.cores.coupling import CoupledCore
from pear_jax.forecasting.hybrid import OROGRAPHY
from pear_jax.models.hybrid import CoreConfig
from pear_jax.simulation.atmosphere.columns import EASTWARD, GEOPOTENTIAL, NORTHWARD, TEMPERATURE


def main(data: Path, days: int = 5, core: CoreConfig = CoreConfig()) -> None:  # noqa: B008
    """Print a row for each day.

    Args:
        data: A store with upper-air fields; one time is enough.
        days: How long to run.
        core: The core's settings.
    """
    store = Store.open(data)
    ground = store.read_static([OROGRAPHY])[0] if OROGRAPHY in store.statics else None
    model = CoupledCore(
        core, store.grid, store.fields, DAY, ground, calendar=store.calendar, source=data
    )
    fields, start = model.fields, store.read([0], model.fields)
    area, mass = store.grid.area_weights / store.grid.size, np.gradient(fields.levels)
    print(f"{model.name}, {'flat' if ground is None else 'with orography'}")
    print("day  coldest K  warmest K  mean K  fastest m/s  rms wind m/s  rms change of Z m²/s²")
    forecasts = (state[0, 0] for state in model.rollout(start[None], store.times[:1], days))
    for day, state in enumerate([start[0], *forecasts]):
        temperature = state[fields.span(TEMPERATURE)]
        speed = np.hypot(state[fields.span(EASTWARD)], state[fields.span(NORTHWARD)])
        change = (state - start[0])[fields.span(GEOPOTENTIAL)]
        mean, energy, moved = (
            np.average(x @ area, weights=mass) for x in (temperature, speed**2, change**2)
        )
        print(
            f"{day:3}{temperature.min():11.1f}{temperature.max():11.1f}{mean:8.2f}"
            f"{speed.max():13.1f}{energy**0.5:14.1f}{moved**0.5:23.0f}"
        )


if __name__ == "__main__":
    sys.exit(run_command(main))
