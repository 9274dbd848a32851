"""What a dynamical core has to do. It needs no gradients, and need not use JAX."""

import abc
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Array, Float

from pear_jax.data.fields import Fields
from pear_jax.grids import Grid
from pear_jax.models.hybrid import CoreConfig
from pear_jax.registry import Registry

CoreState = Float[np.ndarray | Array, "channel cell"]
"""In physical units, with the core's `fields` on the core's `grid`."""

CORES: Registry["Core"] = Registry(
    "dynamical core",
    "pear_jax.cores",
    {"dinosaur": "pear_jax.forecasting.cores.dinosaur:DinosaurCore"},
    ours_replaceable=True,
)


class Core(abc.ABC):
    """A physical model that a hybrid corrects.

    Subclass as `class Mine(Core, name="mine")`, and set `model.core.name=mine`.

    A core starts with the run's grid and fields. Its `__init__` may put a coarser grid and a
    subset of the fields in their place. `ground` is the surface geopotential on the run's grid, if
    the store has one.
    """

    needs: ClassVar[tuple[str, ...]] = ()
    """Variables without which it cannot start."""
    least_levels: ClassVar[int] = 0
    traceable: ClassVar[bool] = False
    """Whether it is written in JAX, and so can be compiled into the forecast's step."""

    def __init_subclass__(cls, name: str | None = None) -> None:
        CORES.add(cls, name)

    def __init__(
        self,
        config: CoreConfig,
        grid: Grid,
        fields: Fields,
        step: int,
        ground: Float[np.ndarray, "cell"] | None,
    ) -> None:
        self.grid, self.fields, self.step = grid, fields, step
        self.label = f"{config.name}_core"
        """Its name in reports."""

    @abc.abstractmethod
    def advance(self, state: Any) -> Any:
        """The state `step` seconds later."""

    def encode(self, state: CoreState) -> Any:
        """Turn a state into whatever `advance` works on, such as harmonics on model levels."""
        return state

    def decode(self, state: Any) -> CoreState:
        """Undo `encode`."""
        return state


def core_class(name: str) -> type[Core]:
    """The core that is registered as `name`."""
    return CORES[name]
