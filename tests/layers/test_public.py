"""The public grids and layers as a whole: their names, their call forms and their refusals."""

import ast
import inspect
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from flax import nnx

from pear_jax import InputError, grids, layers
from pear_jax.grids import HealpixGrid, parse_grid
from pear_jax.layers import HealpixWindows, WindowBlock
from pear_jax.layers.spherical import DiscoConvolution

DOCS = Path(__file__).parents[2] / "docs"
GRID = HealpixGrid(2)
WINDOWS = HealpixWindows(GRID, window=4)


@pytest.mark.parametrize("package", [grids, layers], ids=["grids", "layers"])
def test_each_name_is_documented_seen_by_editors_and_hidden_by_no_module(package):
    public = set(package.__all__)
    statements = ast.walk(ast.parse(inspect.getsource(package)))
    imported = {one.name for s in statements if isinstance(s, ast.ImportFrom) for one in s.names}
    assert public <= imported & set(dir(package))
    assert not public & {module.name for module in pkgutil.iter_modules(package.__path__)}
    for page in ("api.md", "layers.md"):
        assert public <= set(re.findall(r"`(\w+)[`(]", (DOCS / page).read_text(encoding="utf-8")))
    for name in public - {"Grid"}:
        assert getattr(package, name).__name__ == name
    with pytest.raises(AttributeError, match="never_was"):
        _ = package.never_was


@pytest.mark.slow
def test_grids_load_no_jax():
    program = (
        "import sys; from pear_jax.grids import HealpixGrid, nested_to_ring, regridder;"
        "grid = HealpixGrid(2); nested_to_ring(regridder(grid, grid)(grid.cell_latitudes));"
        "sys.exit('jax' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], check=True, timeout=120)


def test_every_module_takes_rngs_by_keyword():
    for found in pkgutil.iter_modules(layers.__path__, "pear_jax.layers."):
        for name, kind in inspect.getmembers(pkgutil.resolve_name(found.name), inspect.isclass):
            if issubclass(kind, nnx.Module):
                rngs = inspect.signature(kind.__init__).parameters.get("rngs")
                assert rngs is None or rngs.kind is rngs.KEYWORD_ONLY, name


def test_the_released_positional_forms_still_work():
    grid = parse_grid("5x8")
    disco = nnx.eval_shape(lambda: DiscoConvolution(grid, grid, 2, nnx.Rngs(0), 2))
    assert disco.cutoff == pytest.approx(np.pi / 2)
    assert nnx.eval_shape(lambda: layers.Upsample(3, nnx.Rngs(0))).expand.kernel.shape == (6, 12)
    with pytest.raises(TypeError, match="positional"):
        layers.Upsample(3, nnx.Rngs(0), 1)


def ones(*shape):
    return np.ones(shape, np.float32)


def module(kind, *sizes, **options):
    return kind(*sizes, **options, rngs=nnx.Rngs(0))


REFUSALS = {
    r"`x` has shape \(47,\), but axis -1 must hold": lambda: grids.nested_to_ring(ones(47)),
    r"`x` has shape \(108, 1\), but axis 0": lambda: grids.ring_to_nested(ones(108, 1), axis=0),
    r"`x` .* must be \(\.\.\., cell=48\)": lambda: grids.rotate(ones(192), 1, GRID),
    r"`v` .* cell=48": lambda: grids.spherical_harmonics(GRID).analyse_wind(ones(48), ones(96)),
    r"`degree` is -1": lambda: grids.spherical_harmonics(GRID, -1),
    r"`values` has shape \(12,\)": lambda: grids.regridder(GRID, GRID)(ones(12)),
    r"`x` .* cell=48, c\)": lambda: layers.regrid(ones(192, 1), GRID, GRID),
    r"`x` .* axis -2 must be a multiple of 4": lambda: layers.merge_children(ones(2, 6, 2)),
    r"`x` .* axis -1 must be a multiple of 4": lambda: layers.split_children(ones(4, 6)),
    r"`x` has shape \(50, 1\)": lambda: layers.pad_faces(ones(50, 1), 1),
    r"`margin` is -1": lambda: layers.pad_faces(ones(48, 1), -1),
    r"`kernel` .* inputs=4": lambda: layers.convolve_faces(ones(48, 4), ones(3, 3, 2, 2)),
    r"`kernel` is 2": lambda: layers.convolve_faces(ones(48, 1), ones(2, 2, 1, 1)),
    r"`source` .*token=4": lambda: layers.permute_tokens(ones(4, 1), np.arange(3)),
    r"`source` must hold each": lambda: layers.permute_tokens(ones(2, 1), np.array([1, 1])),
    r"`qkv` has shape \(1, 4, 8\)": lambda: layers.window_attention(ones(1, 4, 8)),
    r"`window` is 64.*\n.*1, 4, 16\.": lambda: HealpixWindows(GRID),
    r"`grid` is 5 x 8": lambda: HealpixWindows(parse_grid("5x8")),
    r"`levels` is 0": lambda: HealpixWindows(GRID, window=4, levels=0),
    r"`x` .* \(batch, cell=48, c\)": lambda: WINDOWS.partition(ones(1, 192, 2)),
    r"`x` .* window=12, token=4": lambda: WINDOWS.merge(ones(1, 3, 16, 2)),
    r"`width` is 6": lambda: module(WindowBlock, GRID, 6, 4, window=4),
    r"`x` .* cell=48, c=4": lambda: module(WindowBlock, GRID, 4, 1, window=4)(ones(1, 48, 2)),
    r"`x` .* variable=2": lambda: module(layers.PatchEmbedding, 2, 1, 4, 4)(ones(1, 1, 1, 48)),
    r"`x` .* token, c=4": lambda: module(layers.PatchRecovery, 2, 1, 4, 4)(ones(1, 12, 4)),
    r"`x` .* c=2\)": lambda: module(layers.Downsample, 2)(ones(48, 4)),
    r"`x` .* c=6\)": lambda: module(layers.Upsample, 3)(ones(48, 3)),
    r"`x` .* c=3\)": lambda: module(layers.ConvNextBlock, 3, 3, 1)(ones(48, 6)),
    r"`x` .* c=5\)": lambda: module(layers.SpectralConvolution, GRID, 5)(ones(1, 48, 1)),
}


@pytest.mark.parametrize("message", REFUSALS, ids=range(len(REFUSALS)))
def test_an_error_names_the_argument(message):
    with pytest.raises(InputError, match=message):
        jax.eval_shape(REFUSALS[message])
