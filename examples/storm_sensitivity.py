"""Map where the start matters for the pressure of the deepest northern storm, a day later.

python examples/storm_sensitivity.py RUN era5.zarr 2026-02-01T00 sensitivity.png
"""

import sys

import jax
import matplotlib.pyplot as plt
import numpy as np

import pear_jax
from pear_jax.grids import LatLonGrid, regridder

DAY = 24 * 3600


def main(run: str, data: str, start: str, out: str) -> None:
    predictor, store = pear_jax.load(run), pear_jax.Store.open(data)
    grid, newest = predictor.grid, store.index(start)
    history = store.times[newest] + predictor.step * np.arange(1 - predictor.history, 1)
    states = store.read(np.searchsorted(store.times, history), predictor.fields)
    pressure = predictor.fields.channels.index(("mean_sea_level_pressure", None))

    def forecast_pressure(states: jax.Array) -> jax.Array:
        trajectory = predictor.trajectory(states[None], history[-1:], DAY // predictor.step)
        return trajectory[0, -1, pressure]

    final, pull_back = jax.vjp(forecast_pressure, states)
    storm = np.where(grid.cell_latitudes > 30, final, np.inf).argmin()
    (gradient,) = pull_back(jax.nn.one_hot(storm, grid.size))
    # The response to a change that is the same at every input time.
    sensitivity = gradient[:, pressure].sum(axis=0)

    picture = LatLonGrid.equiangular(181, 360)
    fields = regridder(grid, picture)(np.stack([sensitivity, states[-1, pressure] / 100]))
    shading, isobars = fields.reshape(2, *picture.shape)
    north, east = grid.cell_latitudes[storm], grid.cell_longitudes[storm]
    around = (picture.longitudes - east + 180) % 360 - 180 + east
    # The storm's own cell would outshine all the others.
    order, most = around.argsort(), np.abs(np.delete(sensitivity, storm)).max()
    place = around[order], picture.latitudes

    figure, axes = plt.subplots(figsize=(8, 4.2), layout="constrained")
    mesh = axes.pcolormesh(*place, shading[:, order], cmap="RdBu_r", vmin=-most, vmax=most)
    lines = axes.contour(*place, isobars[:, order], range(920, 1070, 8), colors="k", linewidths=0.5)
    axes.plot(east, north, "k*", markersize=14, label=f"24 h later: {final[storm] / 100:.0f} hPa")
    axes.set(xlim=(east - 60, east + 40), ylim=(max(north - 30, 10), min(north + 20, 90)))
    axes.set(xlabel="degrees east", ylabel="degrees north", title=f"Pressure at {start}, hPa")
    axes.clabel(lines, fontsize=7)
    axes.legend(loc="lower left")
    figure.colorbar(mesh, extend="max", label="Pa at the star, per Pa in a cell at the start")
    figure.savefig(out, dpi=110)


if __name__ == "__main__":
    main(*sys.argv[1:])
