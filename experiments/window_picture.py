"""`python -m experiments.window_picture`: draw the HEALPix grid, its windows and their shift."""

import sys
from pathlib import Path

import healpy
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pear_jax.cli.terminal import run_command
from pear_jax.grids import HealpixGrid
from pear_jax.layers import HealpixWindows

GRID, WINDOW = HealpixGrid(8), 16
_PIXELS = 700
_VIEW = 20, 30
"""The longitude and latitude that face the reader."""


def main(out: Path = Path("docs/images/windows.png")) -> None:
    """Draw the base faces, the attention windows and the shifted windows on three globes.

    Args:
        out: The PNG file to write.
    """
    faces = np.arange(GRID.size) // GRID.nside**2
    panels = {
        f"{GRID.size} cells of equal area, on 12 faces": faces,
        f"Windows of {WINDOW} nested cells": window_of_each_cell(shifted=False),
        "Shifted windows": window_of_each_cell(shifted=True),
    }
    figure = Figure(figsize=(10.5, 3.8), layout="constrained")
    for axes, (title, groups) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        _globe(axes, groups)
        axes.set_title(title)
    figure.savefig(out, dpi=110)


def window_of_each_cell(shifted: bool) -> Int[np.ndarray, "cell"]:
    windows = HealpixWindows(GRID, window=WINDOW, shifted=shifted)
    numbers = jnp.arange(GRID.size, dtype=float) // WINDOW
    return np.asarray(windows.merge(numbers.reshape(1, -1, WINDOW, 1))).astype(int)[0, :, 0]


def _globe(axes: Axes, groups: Int[np.ndarray, "cell"]) -> None:
    """Give each group a colour and a dark border, and each cell a white one."""
    cells = _cells_in_view()
    shown = np.where(cells < 0, -1, groups[cells])
    picture = colormaps["Set3"](_colours(groups)[shown])[..., :3]
    picture[_borders(cells, 1) | (cells < 0)] = 1
    picture[_borders(shown, 2)] = 0.15
    axes.imshow(picture)
    axes.set_axis_off()


def _colours(groups: Int[np.ndarray, "cell"]) -> Int[np.ndarray, "group"]:
    """The same colour for a group in each panel, and another for the groups that follow it."""
    return 5 * np.arange(groups.max() + 1) % 12


def _cells_in_view() -> Int[np.ndarray, "row column"]:
    """The cell at each pixel of an orthographic view, and -1 beside the globe."""
    right, up = np.meshgrid(np.linspace(-1.02, 1.02, _PIXELS), np.linspace(1.02, -1.02, _PIXELS))
    depth_squared = 1 - right**2 - up**2
    centre = healpy.ang2vec(*_VIEW, lonlat=True)
    east = np.cross([0, 0, 1], centre) / np.hypot(*centre[:2])
    on_screen = np.stack([np.sqrt(depth_squared.clip(0)), right, up], axis=-1)
    points = on_screen @ np.stack([centre, east, np.cross(centre, east)])
    cells = healpy.vec2pix(GRID.nside, *points.transpose(2, 0, 1), nest=True)
    return np.where(depth_squared > 0, cells, -1)


def _borders(image: Int[np.ndarray, "row column"], reach: int) -> np.ndarray:
    """The pixels that differ from one `reach` pixels above them or to their left."""
    return (image != np.roll(image, reach, axis=0)) | (image != np.roll(image, reach, axis=1))


if __name__ == "__main__":
    sys.exit(run_command(main, program="python -m experiments.window_picture"))
