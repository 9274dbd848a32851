"""Every module, name and argument of a release is still there.

`names_c9af6c7.txt` lists, for each module of that commit, what it defined. It is never edited.
"""

import functools
import importlib
import inspect
import re
from pathlib import Path

import pytest
import xarray as xr

from benchmarks.sources import served, times_from, write_weatherbench
from pear_jax.released_paths import MOVED

LINES = Path(__file__).with_name("names_c9af6c7.txt").read_text().splitlines()
RELEASED = {module: names for module, *names in map(str.split, LINES)}


@pytest.mark.parametrize("path", RELEASED)
def test_a_released_module_has_its_names_and_arguments(path):
    module = importlib.import_module(path)
    for entry in RELEASED[path]:
        name, _, arguments = entry.rstrip(")").partition("(")
        found = functools.reduce(getattr, name.split("."), module)
        if arguments:
            positional, _, keywords = (re.findall(r"\w+", s) for s in arguments.partition("*"))
            now = [one for one in inspect.signature(found).parameters if one != "self"]
            today = getattr(found, "released_names", {})
            positional = [today.get(one, one) for one in positional]
            assert now[: len(positional)] == positional, name
            assert set(keywords) <= set(now), name


def test_renamed_arguments_and_fields_answer_to_their_released_names():
    from pear_jax.reports.charts import Line
    from pear_jax.reports.page import legend
    from pear_jax.reports.style import Pen, pens
    from pear_jax.verification.cases import Contest

    assert Line(name="a", pen=Pen("red"), x=[], y=[]).pen.colour == "red"
    assert "mine" in legend(pens=pens(["mine"]))
    assert Contest(entrants=[1], truth=None, schedule=None).entrants == [1]


def test_an_old_path_is_the_new_module_itself():
    from pear_jax.data.readers import cf

    assert cf is importlib.import_module("pear_jax.ingestion.readers.cf")
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("pear_jax.data.readers.never_was")


def test_the_project_uses_no_old_path():
    root = Path(__file__).parents[2]
    old = re.compile(rf"pear_jax\.({'|'.join(map(re.escape, MOVED))})\b")
    for folder in ("pear_jax", "experiments", "benchmarks", "examples", "docs"):
        for path in (root / folder).rglob("*"):
            if path.suffix in (".py", ".md"):
                assert not old.search(path.read_text(encoding="utf-8")), path


def test_the_released_http_functions_still_fetch(tmp_path):
    from pear_jax.data.readers import remote

    write_weatherbench(tmp_path / "era5.zarr", times_from("2007-01-01", 2), rows=5)
    (tmp_path / "note").write_bytes(b"weather")
    with served(tmp_path) as server:
        assert remote.fetch(f"{server.url}/note", {"Range": "bytes=1-3"}) == b"eat"
        assert remote.fetch(f"{server.url}/absent") is None
        assert remote.is_zarr(f"{server.url}/era5.zarr") and not remote.is_zarr(server.url)
        streamed = xr.open_zarr(remote.HttpStore(f"{server.url}/era5.zarr"), chunks=None)
        xr.testing.assert_equal(streamed, xr.open_zarr(tmp_path / "era5.zarr", chunks=None))
        server.fault = lambda path, attempt: 403
        with pytest.raises(remote.RefusedError):
            remote.fetch(f"{server.url}/note")
