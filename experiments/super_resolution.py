"""`python -m experiments.super_resolution`: an autoencoder against bilinear interpolation."""

import sys
from pathlib import Path

import numpy as np

from experiments.field_space_scoring import Series, caption, first_channel, rmse, series
from experiments.tables import markdown
from pear_jax.cli.terminal import run_command
from pear_jax.compression.codec import Codec
from pear_jax.data.store import Store
from pear_jax.grids import HealpixGrid
from pear_jax.grids.regrid import regridder
from pear_jax.layers.multiscale import to_zoom, zoom_of
from pear_jax.reports.style import number
from pear_jax.runs.compilation import enable_compilation_cache
from pear_jax.runs.run import Run


def main(run: Path, data: Path) -> None:
    """Average the run's validation times to coarser grids, and restore them.

    Args:
        run: An autoencoder's run, which has never been trained for this.
        data: The store that it was trained on.
    """
    enable_compilation_cache()
    opened = Run.open(run)
    codec = Codec(opened, first_channel(opened))
    truth = series(Store.open(data), opened, opened.data.valid)
    zooms = range(codec.grid.zoom - 1, max(codec.grid.zoom - 4, -1), -1)
    columns = [estimates(codec, to_zoom(truth, zoom)) for zoom in zooms]
    rows = [[name, *(number(rmse(c[name], truth)) for c in columns)] for name in columns[0]]
    print(f"{caption(opened)}\n\n{markdown(['From', *(f'nside {2**z}' for z in zooms)], rows)}")


def estimates(codec: Codec, coarse: Series) -> dict[str, Series]:
    bilinear = regridder(HealpixGrid(2 ** zoom_of(coarse)), codec.grid, "bilinear")
    mean = np.broadcast_to(codec.run.time_mean[0], (len(coarse), codec.grid.size))
    return {
        "Bilinear": bilinear(coarse),
        "Bilinear on anomalies, matched to the cell means": codec.matched(mean, coarse),
        "Autoencoder": np.concatenate([codec.super_resolve(x[None]) for x in coarse]),
    }


if __name__ == "__main__":
    sys.exit(run_command(main, program="python -m experiments.super_resolution"))
