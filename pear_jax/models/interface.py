"""What every model family has in common."""

import abc
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
from flax import nnx
from jaxtyping import Array, Float

from pear_jax.errors import InputError
from pear_jax.grids import Grid
from pear_jax.layers.permutation import cell_shards
from pear_jax.models.families import MODELS

Surface = Float[Array, "batch variable cell"] | None
Upper = Float[Array, "batch variable level cell"] | None


@dataclass(frozen=True)
class Signature:
    """The shapes that a network maps between. A half with no variables is passed as None.

    Inputs outnumber outputs when the network also sees earlier times, forcings or noise. The
    latest state always comes first, so input i and output i are the same variable.
    """

    grid: Grid
    levels: int
    surface_in: int
    upper_in: int
    surface_out: int
    upper_out: int

    @property
    def channels_in(self) -> int:
        """The inputs in each cell, counting each level of each upper variable."""
        return self.surface_in + self.upper_in * self.levels

    @property
    def channels_out(self) -> int:
        """The outputs in each cell, counted likewise."""
        return self.surface_out + self.upper_out * self.levels

    def check_inputs(self, surface: Surface, upper: Upper) -> None:
        """Refuse arrays of the wrong shape, which a reshape might otherwise accept."""
        cells = self.grid.size // cell_shards()
        for name, array, shape in (
            ("surface", surface, (self.surface_in, cells)),
            ("upper", upper, (self.upper_in, self.levels, cells)),
        ):
            found = None if array is None or not array.size else array.shape
            expected = shape if shape[0] else None
            if (found[1:] if found else None) != expected:
                wanted = f"of shape (batch, {', '.join(map(str, shape))})" if expected else "None"
                raise InputError(f"`{name}` is {found}, but on {self.grid} it must be {wanted}.")

    def check_outputs(self, outputs: object, batch: int) -> None:
        """Refuse anything but (surface, upper) in the right shapes, which might else broadcast."""
        cells = self.grid.size // cell_shards()
        wanted = (
            (batch, self.surface_out, cells) if self.surface_out else None,
            (batch, self.upper_out, self.levels, cells) if self.upper_out else None,
        )
        found = jax.tree.map(lambda x: x.shape if x.size else None, outputs)
        if not isinstance(outputs, tuple | list) or tuple(found) != wanted:
            raise InputError(
                f"the network returns the shapes {found}.\nReturn (surface, upper) as {wanted}, "
                "or wrap a network of plain channels in `ChannelsLast`."
            )


@dataclass(frozen=True)
class ModelConfig(abc.ABC):
    """The settings of a family of models, which build its network.

    Subclass it as a frozen dataclass, `class Mine(ModelConfig, name="mine")`, and set
    `model.family=mine`.

    Fields are numbers, text, booleans, None, tuples of these, or further frozen dataclasses, so
    that they can be written to a run and changed with `--set model.key=value`.
    """

    task: ClassVar[str] = "forecast"
    """How the model is trained and used: forecast, hybrid, autoencoder or diffusion."""
    random_in_training: ClassVar[bool] = False
    """Whether the network needs a `key` in training, as for stochastic depth."""

    def __init_subclass__(cls, name: str | None = None, **others: Any) -> None:
        super().__init_subclass__(**others)
        MODELS.add(cls, name)

    @abc.abstractmethod
    def build(self, signature: Signature, rngs: nnx.Rngs) -> nnx.Module:
        """Make the network, or raise `InputError` for a grid that it cannot work on.

        A forecast network is called as `model(surface, upper, key=None)` and returns the same
        pair. Weights are `nnx.Param`s in float32; the training step casts them and the inputs, so
        compute in the inputs' dtype.
        """

    def inputs_after_surface(self, signature: Signature) -> int:
        """How many rows follow the surface's, in weights that read the inputs.

        `init_from` puts the rows of added forcings and noise before these.
        """
        return 0

    def cell_blocks(self, grid: Grid) -> int:
        """Into how many equal blocks the cell axis can be cut, to spread a sample over devices."""
        return 1
