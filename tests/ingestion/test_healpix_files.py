import healpy
import numpy as np
import pytest
import xarray as xr

from pear_jax.errors import InputError
from tests.ingestion.files import PRESSURE, TIMES, ingested

NESTED = np.random.default_rng(0).uniform(99e3, 103e3, 768).astype("f4")
IDS = np.arange(768)


def unlabelled(order, dim="cell"):
    values = NESTED if order == "nested" else healpy.reorder(NESTED, n2r=True)
    return xr.Dataset({"psl": (("time", dim), values[None], {"units": "Pa"})}, {"time": TIMES[:1]})


def cf(order):
    mapping = {"grid_mapping_name": "healpix", "refinement_level": 3, "indexing_scheme": order}
    data = unlabelled(order).assign(healpix=((), 0, mapping))
    data.psl.attrs["grid_mapping"] = "healpix"
    return data.assign_coords(cell=("cell", IDS, {"standard_name": "healpix_index"}))


def xdggs(order):
    labels = {"grid_name": "healpix", "level": 3, "indexing_scheme": order}
    return unlabelled(order, "cells").assign_coords(cell_ids=("cells", IDS, labels))


def easygems(order):
    labels = {"grid_mapping_name": "healpix", "healpix_nside": 8, "healpix_order": order[:4]}
    return unlabelled(order).assign_coords(crs=("crs", [np.nan], labels))


def shuffled(order):
    return xdggs(order).isel(cells=np.random.default_rng(1).permutation(768))


def located(order):
    east, north = healpy.pix2ang(8, IDS, nest=order == "nested", lonlat=True)
    return unlabelled(order, "values").assign_coords(lat=("values", north), lon=("values", east))


@pytest.mark.parametrize("order", ["ring", "nested"])
@pytest.mark.parametrize("labelled", [cf, xdggs, easygems, shuffled, located])
def test_labelled_cells_are_reordered_exactly(tmp_path, labelled, order):
    np.testing.assert_array_equal(
        ingested(tmp_path, labelled(order), grid="H8")[PRESSURE][0], NESTED
    )


@pytest.mark.parametrize(("nside", "method"), [(2, "auto"), (2, "bilinear"), (16, "auto")])
def test_another_resolution_averages_or_repeats_cells(tmp_path, nside, method):
    found = ingested(tmp_path, cf("ring"), grid=f"H{nside}", method=method)[PRESSURE][0]
    exact = healpy.ud_grade(NESTED.astype(float), nside, order_in="NEST", order_out="NEST")
    np.testing.assert_allclose(found, exact, rtol=1e-7)


@pytest.mark.parametrize("order", ["ring", "nested"])
def test_the_order_is_never_guessed(tmp_path, order):
    with pytest.raises(InputError, match="--order nested or --order ring"):
        ingested(tmp_path, unlabelled(order))
    found = ingested(tmp_path, unlabelled(order), grid="H8", order=order)
    np.testing.assert_array_equal(found[PRESSURE][0], NESTED)


def test_an_order_that_contradicts_the_file_is_refused(tmp_path):
    with pytest.raises(InputError, match="states ring order"):
        ingested(tmp_path, cf("ring"), order="nested")


@pytest.mark.parametrize("cells", [700, 192])
def test_a_part_of_the_globe_is_refused_even_with_the_size_of_a_whole_one(tmp_path, cells):
    with pytest.raises(InputError, match="regional"):
        ingested(tmp_path, cf("nested").isel(cell=slice(cells)))
