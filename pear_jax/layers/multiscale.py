"""A HEALPix field as a base level and residual levels (Witte et al., 2025).

Cells are in nested order on the last axis, so a cell's descendants lie side by side.
"""

from collections.abc import Iterable
from itertools import pairwise
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Field = Float[Array, "*batch cell"]
Levels = dict[int, Field]
"""Fields by zoom, which add up to the whole. The coarsest is the base."""
Values = TypeVar("Values", Array, np.ndarray)


def cells_at(zoom: int) -> int:
    """The number of cells at a zoom."""
    return 12 * 4**zoom


def zoom_of(x: Field | np.ndarray) -> int:
    """The zoom whose cells lie along the last axis."""
    return (x.shape[-1] // 12).bit_length() // 2


def to_zoom(x: Values, zoom: int) -> Values:
    """Average children into parents, or copy parents to children, along the last axis."""
    cells = cells_at(zoom)
    if cells >= x.shape[-1]:
        return x.repeat(cells // x.shape[-1], axis=-1)
    return x.reshape(*x.shape[:-1], cells, -1).mean(axis=-1)


def decompose(x: Field, zooms: Iterable[int]) -> Levels:
    """The means at the coarsest zoom, and what each finer one adds to the one kept before it."""
    means = {zoom: to_zoom(x, zoom) for zoom in sorted(zooms)}
    levels = dict(means)
    for coarse, fine in pairwise(means):
        levels[fine] = means[fine] - to_zoom(means[coarse], fine)
    return levels


def recompose(levels: Levels) -> Field:
    """The sum of all levels, at the finest one's zoom."""
    base, *finer = sorted(levels)
    total = levels[base]
    for zoom in finer:
        total = to_zoom(total, zoom) + levels[zoom]
    return total


def conserve_scales(levels: Levels) -> Levels:
    """Hand each residual's parent means down a level. Going fine to coarse, one sweep suffices."""
    levels = dict(levels)
    for fine, coarse in pairwise(sorted(levels, reverse=True)):
        means = to_zoom(levels[fine], coarse)
        levels[fine] = levels[fine] - to_zoom(means, fine)
        levels[coarse] = levels[coarse] + means
    return levels


def join_levels(levels: Levels) -> Float[Array, "*batch number"]:
    """All levels side by side, the base first."""
    return jnp.concatenate([levels[zoom] for zoom in sorted(levels)], axis=-1)


def split_levels(numbers: Float[Array, "*batch number"], zooms: Iterable[int]) -> Levels:
    """Undo `join_levels`."""
    zooms = sorted(zooms)
    ends = np.cumsum([cells_at(zoom) for zoom in zooms])
    return dict(zip(zooms, jnp.split(numbers, ends[:-1], axis=-1), strict=True))


def token_width(zooms: Iterable[int], token_zoom: int) -> int:
    """How many numbers `tokenise` puts in a token."""
    return sum(4 ** max(zoom - token_zoom, 0) for zoom in zooms)


def tokenise(levels: Levels, token_zoom: int) -> Float[Array, "*batch token c"]:
    """For each cell at `token_zoom`: its ancestors' values, its own and its descendants'."""
    parts = [to_zoom(levels[zoom], max(zoom, token_zoom)) for zoom in sorted(levels)]
    return jnp.concatenate([x.reshape(*x.shape[:-1], cells_at(token_zoom), -1) for x in parts], -1)


def untokenise(tokens: Float[Array, "*batch token c"], zooms: Iterable[int]) -> Levels:
    """Undo `tokenise`. An ancestor takes the mean of what its tokens hold for it."""
    zooms, token_zoom = sorted(zooms), zoom_of(tokens[..., 0])
    ends = np.cumsum([token_width([zoom], token_zoom) for zoom in zooms])
    parts = jnp.split(tokens, ends[:-1], axis=-1)
    return {
        zoom: to_zoom(part.reshape(*tokens.shape[:-2], -1), zoom)
        for zoom, part in zip(zooms, parts, strict=True)
    }


def compress_levels(
    levels: Levels, kernel: Float[Array, "patch out"], bias: Float[Array, "out"], patch_zoom: int
) -> Levels:
    """Field-Space compression: the finest level goes, and the zoom below it is written anew."""
    target = max(levels) - 1
    kept = {zoom: level for zoom, level in levels.items() if zoom < target}
    return kept | untokenise(tokenise(levels, patch_zoom) @ kernel + bias, [target])


def decompress_levels(
    levels: Levels, kernel: Float[Array, "patch out"], bias: Float[Array, "out"], patch_zoom: int
) -> Levels:
    """Field-Space decompression: all levels stay, and one finer level joins them."""
    return levels | untokenise(tokenise(levels, patch_zoom) @ kernel + bias, [max(levels) + 1])
