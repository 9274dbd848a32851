"""The flags that settle what a raw file leaves open, shared by the commands that read them."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal

import tyro

from pear_jax.errors import InputError


@dataclass(frozen=True)
class ReadingFlags:
    """For raw files."""

    member: int | None = None
    """The ensemble member to read."""
    order: Literal["nested", "ring"] | None = None
    """The order of HEALPix cells in a file that states none."""
    fill: str | None = None
    """Fill missing values: nearest, mean, or a number in SI units."""
    time: str | None = None
    """The time of fields that state none."""
    forecast_step: str | None = None
    """Read only this step of each forecast, such as 0h."""
    units: tuple[str, ...] = ()
    """NAME=UNIT, in place of the unit that the file states."""
    credentials: bool = False
    """Read raw files in a private bucket, with the provider's usual credentials."""
    rename: tuple[str, ...] = ()
    """OLD=NEW: what a variable is, like PSEA=msl or GPH=z@500, or a name to keep it under."""

    def options(self) -> dict[str, Any]:
        """The flags as the keyword arguments of `ingest`, `inspect` and `forecast`."""
        return vars(self) | {
            "units": _pairs(self.units, "--units takes NAME=UNIT.\nWrite it like --units z=m."),
            "rename": _pairs(
                self.rename, "--rename takes OLD=NEW.\nWrite it like --rename PSEA=msl."
            ),
        }


def _pairs(texts: tuple[str, ...], usage: str) -> dict[str, str]:
    if not all("=" in text for text in texts):
        raise InputError(usage)
    return dict(text.split("=", 1) for text in texts)


Reading = Annotated[ReadingFlags, tyro.conf.arg(name="")]
DEFAULT_READING = ReadingFlags()
