"""The manual names only what exists."""

import dataclasses
import inspect
import re
from pathlib import Path

import pytest

import pear_jax
from pear_jax.cli.main import COMMANDS
from pear_jax.ingestion.reading import Reading, ReadingOptions
from pear_jax.training.configs import named_configs

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_configs_and_scripts_exist(page):
    text = page.read_text(encoding="utf-8")
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        path = page.parent / target if target else page
        assert path.is_file(), target
        assert not anchor or anchor in anchors(path), anchor
    assert set(re.findall(r"--config[= ]([a-z]\w+)", text)) <= set(named_configs())
    for module in re.findall(r"python -m ((?:experiments|benchmarks)\.\w+)", text):
        path = ROOT / module.replace(".", "/")
        assert path.with_suffix(".py").is_file() or (path / "__main__.py").is_file(), module


def test_the_whole_public_interface_is_listed_and_loads():
    listed = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    for name in pear_jax.__all__:
        assert getattr(pear_jax, name).__name__.rpartition(".")[2] == name
        assert f"`{name}`" in listed
    assert all(f"`pear {command}`" in listed for command in COMMANDS)


def test_what_a_public_function_takes_or_returns_is_public():
    public = {*pear_jax.__all__, *pear_jax.grids.__all__, *pear_jax.layers.__all__}
    for package in (pear_jax, pear_jax.grids, pear_jax.layers):
        for name in package.__all__:
            if inspect.isfunction(function := getattr(package, name)):
                named = re.findall(r"pear_jax\.[\w.]+\.(\w+)", str(inspect.signature(function)))
                assert set(named) <= public, name


def test_help_shows_the_options_for_raw_data():
    options = {field.name for field in dataclasses.fields(Reading)}
    assert set(ReadingOptions.__annotations__) == options
    readers = (
        pear_jax.ingest,
        pear_jax.inspect,
        pear_jax.forecast,
        pear_jax.TrainedPredictor.__call__,
    )
    for function in readers:
        assert options <= set(inspect.signature(function).parameters)
        assert all(f" {option}: " in function.__doc__ for option in options)
