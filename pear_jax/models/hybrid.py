"""The learned half of a hybrid forecast: a corrector, and its weight against the core."""

import dataclasses
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

from pear_jax.errors import InputError
from pear_jax.models.interface import ModelConfig, Signature
from pear_jax.models.smgno import SmgnoConfig

Change = Float[Array, "batch channel cell"]


@dataclass(frozen=True)
class CoreConfig:
    """The dynamical core's settings. The defaults are the HMgNO paper's."""

    name: str = "dinosaur"
    """Or the name of a `Core` of your own."""
    truncation: int = 63
    layers: int = 17
    time_step: str = "20min"
    """The longest; it is shortened until it divides the forecast's step."""

    def __post_init__(self) -> None:
        for name, least, most in (("truncation", 5, 255), ("layers", 2, 137)):
            if not least <= getattr(self, name) <= most:
                raise InputError(
                    f"model.core.{name} is {getattr(self, name)}.\nUse {least} to {most}."
                )


@dataclass(frozen=True)
class HybridConfig(ModelConfig):
    """A dynamical core, and the model that corrects it."""

    task: ClassVar[str] = "hybrid"

    corrector: ModelConfig = dataclasses.field(default_factory=SmgnoConfig)
    core: CoreConfig = CoreConfig()

    def __post_init__(self) -> None:
        if self.corrector.task != "forecast":
            raise InputError(
                f"model.corrector is a {self.corrector.task} model, which cannot correct a core.\n"
                "Use a forecast family, such as smgno or pear."
            )

    @property
    def random_in_training(self) -> bool:  # type: ignore[override]
        return self.corrector.random_in_training

    def build(self, signature: Signature, rngs: nnx.Rngs) -> "Hybrid":
        corrector = self.corrector.build(corrector_signature(signature), rngs)
        return Hybrid(corrector, signature.channels_out)

    def inputs_after_surface(self, signature: Signature) -> int:
        return self.corrector.inputs_after_surface(corrector_signature(signature))


def corrector_signature(signature: Signature) -> Signature:
    """The corrector's signature, in which the core's change is one more input state."""
    return dataclasses.replace(
        signature,
        surface_in=signature.surface_in + signature.surface_out,
        upper_in=signature.upper_in + signature.upper_out,
    )


class Hybrid(nnx.Module):
    """A corrector, with the learned weights that blend its change and the core's."""

    def __init__(self, corrector: nnx.Module, channels: int) -> None:
        self.corrector = corrector
        self.trust = nnx.Param(jnp.zeros((channels, 1)))
        """The logit of the paper's lambda, for each channel."""
        self.shrinkage = nnx.Param(jnp.zeros((channels, 1)))

    def blend(self, core_change: Change, output: Change) -> Change:
        """Blend the core's change with its corrected form: lines 9 and 10 of Algorithm 1.

        The corrected change starts from the core's, so the network need not learn to copy it.
        """
        corrected = core_change - self.shrinkage[...] * core_change + output
        weight = jax.nn.sigmoid(self.trust[...].astype(jnp.float32))
        return weight * core_change + (1 - weight) * corrected
