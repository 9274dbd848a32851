"""GRIB files, written by ecCodes with values at the points that it reports."""

import numpy as np
import pytest

from pear_jax.errors import InputError
from tests.ingestion.files import TIMES, at_cells, corners, grib_file, ingested, message, warmth

T850 = {"shortName": "t", "level": 850}
ROWS = warmth(np.linspace(90, -90, 19)[:, None], np.arange(0, 360, 10))


def alternating(rows):
    return [row[::-1] if number % 2 else row for number, row in enumerate(rows)]


@pytest.mark.parametrize(
    ("edition", "values", "keys"),
    [
        (1, ROWS, {}),
        (2, ROWS, {}),
        (1, np.roll(ROWS, 18, axis=1), corners(90, -90, -180, 170)),
        (2, np.roll(ROWS, 18, axis=1), corners(90, -90, -180, 170)),
        (2, ROWS[::-1], corners(-90, 90, 0, 350) | {"jScansPositively": 1}),
        (1, ROWS[:, ::-1], corners(90, -90, 350, 0) | {"iScansNegatively": 1}),
        (2, ROWS.T, {"jPointsAreConsecutive": 1}),
        (2, alternating(ROWS), {"alternativeRowScanning": 1}),
    ],
)
def test_every_scanning_mode_gives_the_clean_result(tmp_path, expected, edition, values, keys):
    path = grib_file(tmp_path, message(values, f"regular_ll_pl_grib{edition}", **T850, **keys))
    found = ingested(tmp_path, path).temperature
    np.testing.assert_allclose(found, expected.temperature[:1].sel(level=[850]), atol=1e-4)


OCTAHEDRAL = [20 + 4 * row for row in (*range(32), *range(31, -1, -1))]


@pytest.mark.parametrize("method", ["conservative", "bilinear"])
@pytest.mark.parametrize(
    ("sample", "keys"),
    [
        ("regular_gg_pl_grib2", {}),
        ("reduced_gg_pl_32_grib1", {}),
        (
            "reduced_gg_pl_32_grib2",
            {
                "pl": OCTAHEDRAL,
                "numberOfDataPoints": sum(OCTAHEDRAL),
                "longitudeOfLastGridPointInDegrees": 357.5,
            },
        ),
    ],
)
def test_gaussian_grids_have_no_seam_and_no_polar_hole(tmp_path, sample, keys, method):
    constant = message(lambda north, _: 0 * north + 250, sample, shortName="t", level=500, **keys)
    path = grib_file(tmp_path, message(warmth, sample, **T850, **keys), constant)
    found = ingested(tmp_path, path, grid="H16", method=method).temperature[0]
    np.testing.assert_array_equal(found.sel(level=500), 250)
    tolerance = 0.03 if method == "bilinear" else 0.4
    np.testing.assert_allclose(found.sel(level=850), 275 + 10 * at_cells(16), atol=tolerance)


@pytest.mark.parametrize("order", ["ring", "nested"])
def test_healpix_is_reordered_exactly(tmp_path, order):
    grid = {"gridType": "healpix", "Nside": 4, "orderingConvention": order}
    grid |= {"numberOfDataPoints": 192, "longitudeOfFirstGridPointInDegrees": 45}
    content = message(
        275 + 10 * at_cells(nest=order == "nested"),
        "GRIB2",
        **grid,
        typeOfLevel="isobaricInhPa",
        **T850,
    )
    found = ingested(tmp_path, grib_file(tmp_path, content), method="bilinear").temperature
    np.testing.assert_allclose(found[0, 0], 275 + 10 * at_cells(), atol=5e-5)


def test_fields_that_share_a_message_are_all_read(tmp_path):
    u, v = (message(ROWS - n, shortName=name, level=850) for name, n in (("u", 270), ("v", 280)))
    start = 16
    while v[start + 4] != 4:
        start += int.from_bytes(v[start : start + 4])
    body = u[16:-4] + v[start:]
    found = ingested(tmp_path, grib_file(tmp_path, u[:8] + (16 + len(body)).to_bytes(8) + body))
    np.testing.assert_allclose(found.u_component_of_wind - found.v_component_of_wind, 10, atol=1e-4)


def test_a_read_only_folder_gets_no_index_and_the_name_does_not_matter(tmp_path):
    folder = tmp_path / "téléchargé hier"
    folder.mkdir()
    (folder / "analysis").write_bytes(b"HEADER 1234\r\n" + message(ROWS, **T850))
    folder.chmod(0o555)
    assert list(ingested(tmp_path, folder)) == ["temperature"]
    assert [path.name for path in folder.iterdir()] == ["analysis"]
    folder.chmod(0o755)


def test_forecast_steps_become_valid_times_and_clashes_need_a_choice(tmp_path):
    starts_and_steps = ((1200, 0), (1200, 6), (1800, 0), (1800, 6))
    messages = [
        message(ROWS + step, **T850, dataTime=at, step=step) for at, step in starts_and_steps
    ]
    with pytest.raises(InputError, match=r"(?s)disagree.*--forecast-step"):
        ingested(tmp_path, grib_file(tmp_path, *messages))
    found = ingested(tmp_path, tmp_path / "data.grib", forecast_step="6h")
    np.testing.assert_array_equal(found.time, TIMES[1:3])
    assert found.temperature.mean() == pytest.approx(281, abs=1e-3)


def test_a_short_name_means_the_table_variable_only_at_its_kind_of_level(tmp_path):
    messages = [
        message(ROWS, **T850),
        message(ROWS - 70, shortName="t", typeOfLevel="tropopause"),
        message(ROWS / 99, productDefinitionTemplateNumber=2, derivedForecast=4, **T850),
        message(ROWS * 9, "regular_ll_sfc_grib1", shortName="z"),
    ]
    found = ingested(tmp_path, grib_file(tmp_path, *messages))
    assert set(found) == {"temperature", "t_tropopause", "t_spread", "geopotential_at_surface"}


def test_a_level_keeps_its_fraction_of_a_hectopascal(tmp_path):
    level = {"scaleFactorOfFirstFixedSurface": 0, "scaledValueOfFirstFixedSurface": 750}
    assert ingested(tmp_path, grib_file(tmp_path, message(ROWS, **level))).level == 7.5


def test_members_need_a_choice(tmp_path):
    ensemble = {"productDefinitionTemplateNumber": 1, **T850}
    path = grib_file(tmp_path, *(message(ROWS + n, **ensemble, number=n) for n in (0, 1, 2)))
    with pytest.raises(InputError, match=r"(?s)members 0, 1, 2.*--member"):
        ingested(tmp_path, path)
    assert ingested(tmp_path, path, member=2).temperature.mean() == pytest.approx(277, abs=1e-3)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (lambda: message(warmth, **corners(70, 30, 0, 40)), "regional.*whole globe"),
        (lambda: message(warmth, "polar_stereographic_pl_grib2"), "regional or projected.*global"),
        (lambda: message(ROWS, gridType="rotated_ll"), "rotated_ll grid"),
        (lambda: message(np.ones(4160), "sh_pl_grib1"), "spectral coefficients.*Ask .* for a grid"),
        (lambda: message(ROWS, typeOfLevel="hybrid", level=137), "model levels.*pressure levels"),
        (lambda: (2 * message(ROWS))[:-99], "truncated"),
        (lambda: message(ROWS, month=13), "damaged"),
        (lambda: message(ROWS) + b"GR", "truncated"),
        (
            lambda: message(np.where(np.arange(36) < 9, 9999, ROWS), bitmapPresent=1, **T850),
            "25% of temperature at 850 hPa on 2020-01-31T12:00 is missing.*--fill",
        ),
    ],
)
def test_what_cannot_be_read_is_refused_with_its_cause(tmp_path, content, cause):
    with pytest.raises(InputError, match=f"(?s)data.grib.*{cause}"):
        ingested(tmp_path, grib_file(tmp_path, content()))
