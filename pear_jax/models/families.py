"""The model families by the names that runs and TOML configs use. Each is imported on demand."""

import pkgutil

from pear_jax.errors import unknown_name
from pear_jax.models.interface import ModelConfig

FAMILIES = {
    "pear": "pear:PearConfig",
    "pear_plus": "pear_plus:PearPlusConfig",
    "pangu": "pangu:PanguConfig",
    "kai": "kai:KaiConfig",
    "isolatitude": "isolatitude:IsolatitudeConfig",
    "equivariant": "equivariant:EquivariantConfig",
    "smgno": "smgno:SmgnoConfig",
    "hybrid": "hybrid:HybridConfig",
    "field_space": "field_space:FieldSpaceConfig",
    "field_space_conv": "field_space:FieldSpaceConvConfig",
    "healpix_autoencoder": "field_space:HealpixAutoencoderConfig",
    "diffusion": "field_space:DiffusionConfig",
}


def family_config(name: str) -> type[ModelConfig]:
    if name not in FAMILIES:
        raise unknown_name("model family", name, FAMILIES)
    return pkgutil.resolve_name(f"pear_jax.models.{FAMILIES[name]}")


def family_name(config: ModelConfig) -> str:
    suffix = f":{type(config).__name__}"
    return next(name for name, place in FAMILIES.items() if place.endswith(suffix))
