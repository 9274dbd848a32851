"""The manual names only what exists."""

import re
from pathlib import Path

import pytest

import pear_jax
from pear_jax.cli.main import COMMANDS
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
        assert (ROOT / f"{module.replace('.', '/')}.py").is_file(), module


def test_the_whole_public_interface_is_listed_and_loads():
    listed = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    for name in pear_jax.__all__:
        assert getattr(pear_jax, name).__name__.rpartition(".")[2] == name
        assert f"`{name}`" in listed
    assert all(f"`pear {command}`" in listed for command in COMMANDS)
