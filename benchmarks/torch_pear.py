"""PEAR in eager PyTorch, as the baseline: one library call per step of the published design.

Parameters have the names and shapes of the authors' checkpoints. Nothing here comes from
`pear_jax`, so agreeing with the golden outputs is a check of its own.
"""

from collections.abc import Mapping

import healpy
import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

LEVELS, WINDOW_CELLS, WINDOW, SHIFT, HEAD_WIDTH = 8, 64, 128, 4, 8
DEPTHS = (2, 6, 6, 2)


def to_windows(x: Tensor) -> Tensor:
    """(batch, level, cell, c) to (batch, window, token, c)."""
    batch, _, _, width = x.shape
    x = x.reshape(batch, LEVELS // 2, 2, -1, WINDOW_CELLS, width).transpose(2, 3)
    return x.reshape(batch, -1, WINDOW, width)


def from_windows(x: Tensor) -> Tensor:
    batch, _, _, width = x.shape
    x = x.reshape(batch, LEVELS // 2, -1, 2, WINDOW_CELLS, width).transpose(2, 3)
    return x.reshape(batch, LEVELS, -1, width)


class Shift:
    """The roll along rings and levels, with its indices and its mask computed once."""

    def __init__(self, nside: int, device: str) -> None:
        cells = 12 * nside**2
        ring = healpy.nest2ring(nside, np.arange(cells))
        source = healpy.ring2nest(nside, (ring + SHIFT) % cells)
        self.source = torch.tensor(source, device=device)
        self.inverse = self.source.argsort()
        region = np.digitize(ring, [cells - WINDOW_CELLS, cells - SHIFT])
        top = np.arange(LEVELS)[:, None] == LEVELS - 1
        labels = to_windows(torch.tensor(region + 3 * top, device=device)[None, ..., None])[0]
        self.mask = -100.0 * (labels != labels.transpose(1, 2))[:, None]

    def apply(self, x: Tensor) -> Tensor:
        return x.index_select(2, self.source).roll(-1, 1)

    def undo(self, x: Tensor) -> Tensor:
        return x.roll(1, 1).index_select(2, self.inverse)


class TorchPear:
    """`fused` attends with `scaled_dot_product_attention`, which the authors do not."""

    def __init__(
        self, arrays: Mapping[str, np.ndarray], nside: int, device: str = "cpu", fused: bool = False
    ) -> None:
        self.weights = {
            name: torch.tensor(array, device=device, requires_grad=True)
            for name, array in arrays.items()
        }
        self.fine, self.coarse = Shift(nside // 4, device), Shift(nside // 8, device)
        self.fused = fused

    def __call__(self, surface: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
        surface = functional.conv1d(surface, *self._layer("patch_embed.proj_surface"), stride=16)
        upper = functional.pad(upper, (0, 0, 1, 0))
        upper = functional.conv2d(upper, *self._layer("patch_embed.proj_upper"), stride=(2, 16))
        x = torch.cat([surface[:, :, None], upper], dim=2).permute(0, 2, 3, 1)
        skip = self._stage(x, 0, self.fine)

        x = skip.reshape(len(skip), LEVELS, -1, 4 * skip.shape[-1])
        x = self._linear(self._norm(x, "downsample.norm"), "downsample.reduction")
        x = self._norm(self._stage(self._stage(x, 1, self.coarse), 2, self.coarse), "norm")
        x = self._linear(x, "upsample.expand").reshape(skip.shape)
        x = self._linear(self._norm(x, "upsample.norm"), "upsample.linear")

        x = torch.cat([skip, self._stage(x, 3, self.fine)], dim=-1).permute(0, 3, 1, 2)
        to_surface, to_upper = map(self._layer, ("final_up.conv_surface", "final_up.conv_upper"))
        surface = functional.conv_transpose1d(x[:, :, 0], *to_surface, stride=16)
        upper = functional.conv_transpose2d(x[:, :, 1:], *to_upper, stride=(2, 16))
        return surface, upper[:, :, :-1]

    def loss(self, surface: Tensor, upper: Tensor, *targets: Tensor) -> Tensor:
        errors = list(map(functional.l1_loss, self(surface, upper), targets))
        return 0.25 * errors[0] + errors[1]

    def _stage(self, x: Tensor, stage: int, shift: Shift) -> Tensor:
        for index in range(DEPTHS[stage]):
            block = f"layers.{stage}.blocks.{index}"
            if index % 2:
                attended = shift.undo(self._attend(shift.apply(x), f"{block}.attn", shift.mask))
            else:
                attended = self._attend(x, f"{block}.attn", None)
            x = x + self._norm(attended, f"{block}.norm1")
            hidden = functional.gelu(self._linear(x, f"{block}.mlp.fc1"))
            x = x + self._norm(self._linear(hidden, f"{block}.mlp.fc2"), f"{block}.norm2")
        return x

    def _attend(self, x: Tensor, name: str, mask: Tensor | None) -> Tensor:
        x = to_windows(x)
        qkv = self._linear(x, f"{name}.qkv").unflatten(-1, (3, -1, HEAD_WIDTH))
        query, key, value = qkv.permute(3, 0, 1, 4, 2, 5)
        bias = self.weights[f"{name}.earth_position_bias"].reshape(1, -1, WINDOW, WINDOW)
        if self.fused:
            added = bias if mask is None else (bias + mask).repeat(len(x), 1, 1, 1)
            q, k, v = (part.flatten(0, 1) for part in (query, key, value))
            attended = functional.scaled_dot_product_attention(q, k, v, added).view_as(value)
        else:
            scores = (query * HEAD_WIDTH**-0.5) @ key.transpose(-1, -2) + bias
            attended = (scores if mask is None else scores + mask).softmax(-1) @ value
        return from_windows(self._linear(attended.transpose(2, 3).flatten(3), f"{name}.proj"))

    def _layer(self, name: str) -> tuple[Tensor, Tensor | None]:
        return self.weights[f"{name}.weight"], self.weights.get(f"{name}.bias")

    def _linear(self, x: Tensor, name: str) -> Tensor:
        return functional.linear(x, *self._layer(name))

    def _norm(self, x: Tensor, name: str) -> Tensor:
        return functional.layer_norm(x, x.shape[-1:], *self._layer(name))
