import base64
import csv
import io
import re
import subprocess
import sys
from html.parser import HTMLParser

import pytest
import xarray as xr
from PIL import Image

from pear_jax.cli.main import main
from pear_jax.errors import InputError
from pear_jax.reports.evaluation import render_report, write_evaluation
from pear_jax.reports.style import number
from pear_jax.verification.evaluate import evaluate
from tests.verification.untrained import untrained_run
from tests.verification.worlds import (
    TRAIN,
    VALID,
    Damped,
    make_store,
    red_noise,
    times_from,
)

AWKWARD = '=1+1 <b id="x">é & $a_b$'


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(source)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    states = red_noise(60)
    states[:, 1] = 250
    path = tmp_path_factory.mktemp("report") / "planet.zarr"
    return make_store(path, times_from("2001-01-01", 60), states, simulated=True)


@pytest.fixture(scope="module")
def written(store, tmp_path_factory):
    trained = untrained_run(
        tmp_path_factory.mktemp("run") / AWKWARD, store, "2001-01-01/2001-01-07"
    )
    models = [trained, Damped("ensemble", noise=0.6), Damped("failing", offset=float("inf"))]
    places = {"regions": [f"{AWKWARD}=0,90,0,180"], "points": [f"{AWKWARD}=0,0"]}
    scores = evaluate(models, store, VALID, "1d", members=3, **places)
    return scores, write_evaluation(scores, tmp_path_factory.mktemp("report") / "out").parent


def test_the_netcdf_file_holds_all_that_the_report_needs(written):
    scores, out = written
    read = xr.load_dataset(out / "scores.nc")
    xr.testing.assert_identical(read, scores)
    assert render_report(read) == (out / "report.html").read_text(encoding="utf-8")


def test_the_table_is_tidy_and_holds_no_formula(written):
    scores, out = written
    with (out / "scores.csv").open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    keyed = {tuple(row.values())[:6]: row for row in rows}
    assert len(keyed) == len(rows)
    assert not any(cell.startswith("=") for row in rows for cell in row.values())
    row = keyed[f"'{AWKWARD}", "temperature", "500", "24", "global", "rmse"]
    expected = scores.rmse.sel(field="temperature at 500 hPa", lead_hours=24, region="global")[0]
    assert float(row["value"]) == pytest.approx(expected.item())
    assert float(row["lower"]) < float(row["value"]) < float(row["upper"])
    assert (row["units"], row["count"], row["simulated"]) == ("K", "36", "true")
    failed = keyed["failing", "2m_temperature", "", "6", "global", "mae"]
    assert (failed["value"], failed["nonfinite"]) == ("nan", "39")


def test_the_report_says_what_its_reader_must_know(written):
    scores, out = written
    text = Page((out / "report.html").read_text(encoding="utf-8")).text
    for phrase in ("Simulated data", "overlaps the training", "training mean", "non-finite"):
        assert phrase in text
    assert number(scores.rmse[0, 0, 0, 0].item()) in text


def test_the_report_is_self_contained_and_names_stay_text(written):
    source = (written[1] / "report.html").read_text(encoding="utf-8")
    page = Page(source)
    assert AWKWARD in page.text and ("b", {"id": "x"}) not in page.tags
    links = [
        value for _, found in page.tags for key, value in found.items() if key in ("src", "href")
    ]
    assert all(link.startswith(("#", "data:image/png;base64,")) for link in links)
    assert not re.search(r"https?:|url\(", source)
    drawn = [found.get(key, "") for _, found in page.tags for key in ("points", "d")]
    assert not re.search("nan|inf", "".join(drawn))
    first = next(link for link in links if link.startswith("data:"))
    assert len(Image.open(io.BytesIO(base64.b64decode(first.split(",")[1]))).getcolors()) > 5


def test_an_existing_output_is_kept(written):
    with pytest.raises(InputError, match="--overwrite"):
        write_evaluation(*written)


def test_the_command_scores_the_baselines_alone(store, tmp_path, capsys):
    flags = f"--period {VALID} --train {TRAIN} --lead 6h --ridge --no-diagnostics --maps".split()
    command = ["evaluate", "--data", str(store.path), *flags, "--out"]
    assert main([*command, str(tmp_path / "out")]) == 0
    assert "ridge_2" in capsys.readouterr().out
    assert not {"drift", "rmse_map"} & set(xr.load_dataset(tmp_path / "out" / "scores.nc"))
    assert main([*command, str(store.path), "--overwrite"]) == 2


@pytest.mark.slow
def test_reports_do_not_import_jax():
    code = "import sys, pear_jax.reports.evaluation; sys.exit('jax' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
