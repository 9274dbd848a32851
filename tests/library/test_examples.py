"""The scripts in `examples/`, run against an installed wheel."""

import ast
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from PIL import Image

from tests.toys import losses

ROOT = Path(__file__).parents[2]
EXAMPLES = ROOT / "examples"


@pytest.mark.parametrize("script", sorted(EXAMPLES.glob("*.py")), ids=lambda script: script.name)
def test_an_example_uses_only_listed_names(script):
    listed = set(re.findall(r"`(\w+)`", (ROOT / "docs" / "api.md").read_text(encoding="utf-8")))
    used = set()
    for node in ast.walk(ast.parse(script.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("pear_jax"):
            used |= {*node.module.split(".")[1:], *(alias.name for alias in node.names)}
        elif isinstance(node, ast.Attribute) and ast.unparse(node.value) == "pear_jax":
            used.add(node.attr)
    assert used and used <= listed


@pytest.fixture(scope="module")
def python(tmp_path_factory):
    """Runs Python outside the checkout, with `pear_jax` from a wheel, and returns its output."""
    folder = tmp_path_factory.mktemp("wheel")
    source, site = folder / "source", folder / "site"
    shutil.copytree(ROOT / "pear_jax", source / "pear_jax")
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)

    def run(*arguments, **variables):
        environment = os.environ | {"PYTHONPATH": str(site)} | variables
        command = [sys.executable, *map(str, arguments)]
        done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    alone = "--no-deps", "--no-index", "--disable-pip-version-check"
    run("-m", "pip", "wheel", *alone, "--no-build-isolation", source)
    run("-m", "pip", "install", *alone, "--target", site, *folder.glob("*.whl"))
    assert run("-c", "import pear_jax; print(pear_jax.__file__)").startswith(str(site))
    return run


@pytest.mark.slow
def test_layers_in_a_flax_model_learn_on_two_devices(python):
    output = python(EXAMPLES / "layers_in_flax.py", JAX_NUM_CPU_DEVICES="2")
    *_, learned, persistence = map(float, re.findall(r"\d+\.\d+", output))
    assert learned < persistence / 2


@pytest.mark.slow
def test_an_own_model_trains_and_has_a_sensitivity_map(python, wave_store, tmp_path):
    plugin, run = {"PEAR_PLUGINS": str(EXAMPLES / "own_model.py")}, tmp_path / "mine"
    python(
        "-m", "pear_jax", "train", "--config=pear_plus_small", "--data", wave_store, "--out", run,
        "--steps", 60, "--set", "model.family=mixer", "loss=huber", "optimiser=lion",
        "stages=[{share=1}]", "augment=[]", "valid_samples=0", **plugin,
    )  # fmt: skip
    assert np.mean(losses(run)[-5:]) < np.mean(losses(run)[:5]) / 2

    picture = tmp_path / "sensitivity.png"
    python(EXAMPLES / "storm_sensitivity.py", run, wave_store, "2020-01-05T00", picture, **plugin)
    with Image.open(picture) as image:
        red, _, blue = np.asarray(image.convert("RGB"), int)[:, : image.width * 4 // 5].T
    assert (red - blue > 60).sum() > 100  # A start that raises the pressure.


@pytest.mark.slow
def test_an_own_loop_makes_a_run_that_beats_persistence(python, wave_store, tmp_path):
    python(EXAMPLES / "own_loop.py", wave_store, tmp_path / "loop", 60)
    flags = "--data", wave_store, "--lead", "6h", "--out", tmp_path / "scores"
    python("-m", "pear_jax", "evaluate", tmp_path / "loop", *flags)
    rmse = xr.load_dataset(tmp_path / "scores" / "scores.nc")["rmse"].sel(region="global")
    assert (rmse.sel(model="loop") < rmse.sel(model="persistence")).all()
