"""Plots from and to an emulated bucket, against the same on a disk."""

import pytest

from pear_jax import InputError, plot
from pear_jax.grids import HealpixGrid
from pear_jax.storage import locate, publish
from tests.plotting.weather import forecast_dataset, write_truth

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", ["f.nc", "f.zarr"])
def test_a_page_is_the_same_from_a_bucket(bucket, tmp_path, name):
    grid, pages = HealpixGrid(4), []
    dataset = forecast_dataset(grid)
    for at in (tmp_path, bucket):
        made = tmp_path / "made"
        dataset.to_netcdf(made) if name == "f.nc" else dataset.to_zarr(made, zarr_format=2)
        publish(made, locate(at) / name)
        truth = write_truth(f"{at}/truth.zarr", grid)
        pages.append(plot(f"{at}/{name}", f"{at}/f.html", truth=truth, fields="z500").read_bytes())
    assert pages[0] == pages[1]
    with pytest.raises(InputError, match="already exists"):
        plot(f"{bucket}/{name}", f"{bucket}/f.html")
    assert not [entry for entry in locate(bucket).iterdir() if entry.name.startswith(".")]
