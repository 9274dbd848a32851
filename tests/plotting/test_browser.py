"""The page in headless Chromium, worked as a user would work it."""

import base64
import io
import os
import re
import shutil

import healpy
import numpy as np
import pytest
from PIL import Image

from pear_jax import plot
from pear_jax.grids import HealpixGrid, parse_grid
from pear_jax.plotting.projections import MapFrame
from pear_jax.verification.places import Region
from tests.plotting.weather import BIAS, forecast_dataset, pressure, write_forecast, write_truth

webdriver = pytest.importorskip("selenium.webdriver")
pytestmark = pytest.mark.slow
GRID = HealpixGrid(16)
FLAGS = (
    "--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync",
    "--disable-background-networking", "--disable-component-update", "--disable-dev-shm-usage",
    "--host-resolver-rules=MAP * ~NOTFOUND", "--window-size=1300,1000",
)  # fmt: skip


@pytest.fixture(scope="module")
def browser():
    chromium, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (chromium and driver):
        pytest.skip("chromium and chromedriver are not on the PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    for flag in FLAGS + ("--no-sandbox",) * (os.geteuid() == 0):
        options.add_argument(flag)
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as opened:
        yield opened


@pytest.fixture
def visit(browser):
    yield lambda path, region="global": Page(browser, path, region)
    # Errors of the script, and attempts to load anything, are logged.
    assert not [entry for entry in browser.get_log("browser") if entry["level"] == "SEVERE"]


class Page:
    def __init__(self, browser, path, region):
        self.browser, self.frame = browser, MapFrame.around(Region.parse(region))
        browser.get(path.as_uri())

    def wait(self, condition):
        from selenium.webdriver.support.wait import WebDriverWait

        WebDriverWait(self.browser, 30, 0.02).until(lambda _: condition())

    def find(self, selector):
        maps = self.browser.find_element("id", "maps")
        self.wait(lambda: maps.get_attribute("aria-busy") == "false")
        return self.browser.find_element("css selector", selector)

    def choose(self, menu, text):
        self.find(f"#{menu}").find_element("xpath", f"option[.='{text}']").click()

    def point_at(self, latitude, longitude):
        canvas, frame = self.find("#forecast canvas"), self.frame
        x, y = frame.projection.project(np.array(latitude), np.array(longitude))
        scale = canvas.size["width"] / frame.width
        left, top = x - (frame.left + frame.right) / 2, (frame.top + frame.bottom) / 2 - y
        moves = webdriver.ActionChains(self.browser, duration=0)
        moves.move_to_element_with_offset(canvas, round(left * scale), round(top * scale)).perform()

    def value(self, panel="forecast"):
        text = self.find(f"#{panel} output").text
        return float(text.split()[0].replace("\N{MINUS SIGN}", "-"))

    def cell(self):
        text = self.find("#forecast b").text
        north, pole, east, side = re.match(r"(.+)°([NS]) (.+)°([EW])", text).groups()
        return float(north) * (1 if pole == "N" else -1), float(east) * (1 if side == "E" else -1)

    def pixels(self, panel="forecast"):
        canvas = self.find(f"#{panel} canvas")
        address = self.browser.execute_script("return arguments[0].toDataURL()", canvas)
        image = Image.open(io.BytesIO(base64.b64decode(address.partition(",")[2])))
        return np.asarray(image.convert("RGB"), int)


@pytest.mark.parametrize(
    ("grid", "region", "places"),
    [
        ("H16", "global", [(51, -1), (-33, 151), (84, -170), (-10, 178)]),
        ("5", "global", [(51, -1), (-33, 151), (-10, -178)]),
        ("H16", "north_pacific", [(30, 150), (55, -135), (40, 179)]),
        ("F16", "europe", [(40, -10), (70, 35)]),
        ("H16", "antarctic", [(-88, 40), (-65, -100)]),
    ],
)
def test_the_pointer_reads_the_cell_under_it(visit, tmp_path, grid, region, places):
    grid = parse_grid(grid)
    forecast, truth = write_forecast(tmp_path / "f.nc", grid), write_truth(tmp_path / "t", grid)
    page = visit(plot(forecast, tmp_path / "f.html", truth=truth, region=region), region)
    assert "within 0.05 hPa" in page.find("#exactness").text
    for latitude, longitude in places:
        page.point_at(latitude, longitude)
        north, east = page.cell()
        centres = np.array([grid.cell_longitudes, grid.cell_latitudes])
        distances = healpy.rotator.angdist(centres, (longitude, latitude), lonlat=True)
        distance = healpy.rotator.angdist((east, north), (longitude, latitude), lonlat=True)
        # The pointer stands on whole pixels, of 0.6 degrees on the globe.
        assert np.degrees(distance - distances.min()) < 1.2
        assert page.value("truth") == pytest.approx(pressure(north, east, 6), abs=0.053)
        assert page.value() == pytest.approx(pressure(north, east, 6) + BIAS, abs=0.053)
        assert page.value("error") == pytest.approx(BIAS, abs=0.101)


def test_the_controls_choose_the_time_the_field_and_the_member(visit, tmp_path):
    forecast = write_forecast(tmp_path / "f.nc", GRID, offsets=[-2, 0, 2])
    truth = write_truth(tmp_path / "t", GRID, hours=(6, 12, 24))
    page = visit(plot(forecast, tmp_path / "f.html", truth=truth, points=["Oslo=60,11"]))
    assert page.find("#when").text == "+6 h · valid Wed 1 Jan 2020, 06 UTC"
    assert not page.find("#level").is_displayed()

    page.find("#lead").send_keys(webdriver.Keys.END)
    assert page.find("#when").text == "+24 h · valid Thu 2 Jan 2020, 00 UTC"
    page.point_at(10, 60)
    expected = pressure(*page.cell(), 24) + BIAS
    assert (page.value(), page.value("spread")) == pytest.approx((expected, 2), abs=0.053)
    assert page.find("#error small").text == "RMSE 3 hPa"
    page.choose("member", "Member 2")
    page.point_at(10, 60)
    assert page.value() == pytest.approx(expected + 2, abs=0.053)
    assert page.find("#error small").text == "RMSE 5 hPa"

    page.find("#back").click()
    assert "lacks" in page.find("#truth .sheet p").text
    page.find("body").send_keys(webdriver.Keys.LEFT)
    assert page.find("#when").text.startswith("+12 h")
    assert not page.find("#truth .sheet p").is_displayed()

    page.find("#play").click()
    page.wait(lambda: page.find("#when").text.startswith("+6 h"))
    page.find("#play").click()
    paused = page.find("#when").text
    page.browser.execute_async_script("setTimeout(arguments[0], 700)")
    assert page.find("#when").text == paused

    page.choose("field", "Temperature")
    page.point_at(10, 60)
    assert page.find("#forecast output").text == "10.0 °C"
    assert "°C" in page.find(".choice:not(.off) figcaption").text
    page.choose("level", "500 hPa")
    page.point_at(10, 60)
    assert page.value() == -20
    page.choose("field", "Geopotential height")
    page.point_at(30, 60)
    assert page.value() == pytest.approx(550 + 20 * np.sin(np.radians(page.cell()[0])), abs=0.053)
    page.choose("field", "Wind")
    page.point_at(10, 60)
    assert page.find("#forecast output").text == "20.0 m/s from 217°"


def test_colours_contours_and_arrows_lie_where_they_should(visit, tmp_path):
    dataset = forecast_dataset(GRID).assign_attrs(simulated="true")
    dataset.to_netcdf(tmp_path / "f.nc")
    page = visit(plot(tmp_path / "f.nc", tmp_path / "f.html", fields=["msl", "wind850"]))
    lined = page.pixels()
    assert "every 8 hPa" in page.find("#key").text
    page.find("#contours").click()
    bare = page.pixels()
    height, width, _ = bare.shape
    latitudes = 90 - 180 * (np.arange(height)[:, None] + 0.5) / height
    values = pressure(latitudes, 360 * (np.arange(width) + 0.5) / width - 180, 6) + BIAS
    redness = bare[..., 0] - bare[..., 2]
    assert redness[values > 1014].min() > 0 > redness[values < 1010].max()
    inked = values[(bare - lined).sum(axis=-1) > 200]
    assert inked.size > width
    assert np.median(np.abs((inked + 4) % 8 - 4)) < 0.1

    page.choose("field", "Wind")
    with_arrows = page.pixels()
    page.find("#arrows").click()
    # The first arrow, of 12 m/s eastward and 16 northward, whose head has more ink than its tail.
    ink = (page.pixels() - with_arrows).sum(axis=-1)[:25, :25]
    rows, columns = np.nonzero(ink > 100)
    assert np.polyfit(-rows, columns, 1)[0] == pytest.approx(12 / 16, abs=0.15)
    assert rows.mean() < (rows.min() + rows.max()) / 2 - 0.5


def test_zooming_and_dragging_move_the_map(visit, tmp_path):
    page = visit(plot(write_forecast(tmp_path / "f.nc", GRID), tmp_path / "f.html"))
    page.find("#zoom-in").click()
    page.point_at(60, 120)
    assert page.cell() == pytest.approx((30, 60), abs=3)
    quarter = page.find("#forecast canvas").size["width"] // 4
    drag = webdriver.ActionChains(page.browser, duration=0)
    drag.click_and_hold().move_by_offset(-quarter, 0).release().perform()
    page.point_at(0, 0)
    assert page.cell() == pytest.approx((0, 45), abs=3)


def test_a_thinned_page_is_as_exact_as_it_says(visit, tmp_path):
    dataset = forecast_dataset(HealpixGrid(32), hours=range(6, 49, 6))
    noise = np.random.default_rng(0).normal(0, 5, dataset["temperature"].shape)
    dataset["temperature"] += noise.astype("f4")
    dataset["mean_sea_level_pressure"][..., :1024] = np.nan
    dataset.to_netcdf(tmp_path / "f.nc")
    page = visit(plot(tmp_path / "f.nc", tmp_path / "f.html", megabytes=0.3))
    page.point_at(40, 45)
    assert page.find("#forecast output").text == "missing"
    page.choose("field", "Temperature")
    page.choose("level", "500 hPa")
    said = page.find("#exactness").text
    nside, within = re.search(r"of HEALPix nside (\d+) \(averaged.* within (\S+) °C", said).groups()
    assert f"averaged to HEALPix nside {nside}" in page.find("section ul").text
    lead = np.timedelta64(int(page.find("#when").text.split()[0]), "h")
    fine = dataset["temperature"].sel(level=500, prediction_timedelta=lead).values[0]
    coarse = healpy.ud_grade(fine.astype(float), int(nside), order_in="NESTED") - 273.15
    for place in [(0, 0), (50, 100), (-70, -30), (20, -150)]:
        page.point_at(*place)
        cell = healpy.ang2pix(int(nside), *page.cell()[::-1], nest=True, lonlat=True)
        assert page.value() == pytest.approx(coarse[cell], abs=float(within) + 1e-4)


def test_names_stay_text(visit, tmp_path):
    name = "</script><img src=x><!--"
    forecast = write_forecast(tmp_path / "<b>f.nc", GRID)
    page = visit(plot(forecast, tmp_path / "f.html", points=[f"{name}=60,11"]))
    assert page.find("h1").text.startswith("<b>f.nc")
    assert page.find(".choice:not(.off) figcaption").text.startswith(name)
    assert not page.browser.find_elements("css selector", "img")
