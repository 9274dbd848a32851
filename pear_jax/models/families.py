"""The model families by the names that runs and TOML configs use. Each is imported on demand."""

from typing import TYPE_CHECKING

from pear_jax.registry import Registry

if TYPE_CHECKING:
    from pear_jax.models.interface import ModelConfig

FAMILIES = {
    "pear": "pear:PearConfig",
    "pear_plus": "pear_plus:PearPlusConfig",
    "pangu": "pangu:PanguConfig",
    "kai": "kai:KaiConfig",
    "isolatitude": "isolatitude:IsolatitudeConfig",
    "equivariant": "equivariant:EquivariantConfig",
    "folded": "folded:FoldedConfig",
    "smgno": "smgno:SmgnoConfig",
    "hybrid": "hybrid:HybridConfig",
    "field_space": "field_space:FieldSpaceConfig",
    "field_space_conv": "field_space:FieldSpaceConvConfig",
    "healpix_autoencoder": "field_space:HealpixAutoencoderConfig",
    "diffusion": "field_space:DiffusionConfig",
}
MODELS: Registry["ModelConfig"] = Registry(
    "model family",
    "pear_jax.models",
    {name: f"pear_jax.models.{place}" for name, place in FAMILIES.items()},
)


def family_config(name: str) -> type["ModelConfig"]:
    """The config class that is registered as `name`."""
    return MODELS[name]


def family_name(config: "ModelConfig") -> str:
    """The name under which a config's class is registered."""
    return MODELS.name_of(type(config))
