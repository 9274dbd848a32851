"""What to take from the files, with defaults from a preset or from a store that is to grow."""

import dataclasses
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from pear_jax.data.fields import PEAR_FIELDS
from pear_jax.data.store import Store
from pear_jax.errors import InputError, unknown_name
from pear_jax.grids.regrid import Method
from pear_jax.ingestion.sampling import Sampling
from pear_jax.storage import PathLike

WEATHERBENCH_ERA5 = (
    "gs://weatherbench2/datasets/era5/1959-2023_01_10-wb13-6h-1440x721_with_derived_variables.zarr"
)
"""From WeatherBench 2's data guide."""
_LITE_YEARS = ("2007/2017", "2019")
_LITE_STATICS = ("geopotential_at_surface", "land_sea_mask")


@dataclass(frozen=True)
class Request:
    """The sources of an ingest, and what to take from them."""

    sources: Sequence[PathLike]
    variables: Sequence[str] | None
    levels: Sequence[float] | None
    method: Method | None
    sampling: Sampling
    optional_statics: tuple[str, ...] = ()
    """Taken if the files have them."""
    rename: Mapping[str, str] = field(default_factory=dict)

    def with_preset(self, name: str) -> "Request":
        """The request with a preset's values for all that it leaves open."""
        if name != "era5-lite":
            raise unknown_name("preset", name, ["era5-lite"])
        periods, every, daily_mean = dataclasses.astuple(self.sampling)
        return Request(
            self.sources or [WEATHERBENCH_ERA5],
            self.variables or PEAR_FIELDS.variables,
            self.levels or PEAR_FIELDS.levels,
            self.method or "bilinear",
            Sampling(periods or _LITE_YEARS, every or (None if daily_mean else "24h"), daily_mean),
            () if self.variables else _LITE_STATICS,
            self.rename,
        )

    def continuing(self, store: Store) -> "Request":
        """The request with a store's own settings for all that it leaves open."""
        periods, every, daily_mean = dataclasses.astuple(self.sampling)
        daily_mean |= store.attrs.get("sampling") == "daily mean"
        renamed = json.loads(store.attrs.get("renamed", "{}"))
        for old in renamed.keys() & self.rename.keys():
            if renamed[old] != self.rename[old]:
                raise InputError(
                    f"{store.path} was made with --rename {old}={renamed[old]}, not "
                    f"{old}={self.rename[old]}.\nDrop that from --rename, or use a new store."
                )
        return Request(
            self.sources,
            self.variables or store.fields.variables,
            self.levels or store.fields.levels,
            self.method or store.attrs.get("regrid_method"),
            Sampling(periods, every or store.attrs.get("sampled_every"), daily_mean),
            rename={**renamed, **self.rename},
        )

    @property
    def attrs(self) -> dict[str, str]:
        """What a store records, so that later times are treated alike."""
        attrs: dict[str, str] = {"regrid_method": self.method or "auto"}
        attrs |= {"sampling": "daily mean"} if self.sampling.daily_mean else {}
        attrs |= {"renamed": json.dumps(dict(self.rename), sort_keys=True)} if self.rename else {}
        return attrs | ({"sampled_every": self.sampling.every} if self.sampling.every else {})
