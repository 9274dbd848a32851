"""The options that settle what raw data leave open, shared by every function that reads them."""

import dataclasses
import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, TypedDict, TypeVar

from pear_jax.data.times import parse_duration
from pear_jax.errors import InputError, unknown_name
from pear_jax.grids import Order
from pear_jax.ingestion.readers.renaming import check_names

Function = TypeVar("Function", bound=Callable[..., Any])

_HELP = """Options for raw data:
    member: The ensemble member to read.
    order: `nested` or `ring`, for HEALPix cells in a file that states none.
    fill: What replaces missing values: `nearest`, `mean`, or a number in SI units.
    time: The time of fields that state none.
    forecast_step: Read only this step of each forecast, such as `0h`.
    units: By variable, in place of what the file states.
    credentials: Read a private bucket with the provider's usual credentials.
    rename: What variables are, by their names in the files, like `{"PSEA": "msl"}`.
"""


@dataclass(frozen=True)
class Reading:
    """What a file leaves open, and only the user can settle."""

    member: int | None = None
    order: Order | Literal["nested", "ring"] | None = None
    fill: str | float | None = None
    """`nearest`, `mean`, or a number."""
    time: str | None = None
    """Of fields that state none."""
    forecast_step: str | None = None
    units: Mapping[str, str] = field(default_factory=dict)
    """By variable, in place of what the file states."""
    credentials: bool = field(default=False, repr=False)
    """Read buckets with the provider's usual credentials. It has no bearing on the values."""
    rename: Mapping[str, str] = field(default_factory=dict, repr=False)
    """What variables are, by their names in the files. A store records it among its attributes."""

    def __post_init__(self) -> None:
        check_names(self.rename)
        if self.order not in (None, *Order):
            raise unknown_name("order", str(self.order), Order)
        if self.fill not in (None, "nearest", "mean"):
            try:
                number = float(str(self.fill))
            except ValueError:
                number = math.nan
            if not math.isfinite(number):
                raise InputError(f"--fill is {self.fill}.\nUse nearest, mean or a number.")
            object.__setattr__(self, "fill", number)

    @property
    def cell_order(self) -> Order | None:
        return None if self.order is None else Order(self.order)

    @property
    def forecast_seconds(self) -> int | None:
        if (text := self.forecast_step) is None:
            return None
        return parse_duration(text) if str(text).rstrip("dhmins") != "0" else 0


class ReadingOptions(TypedDict, total=False):
    """The fields of `Reading` as keyword arguments, for editors and type checkers."""

    member: int | None
    order: Order | Literal["nested", "ring"] | None
    fill: str | float | None
    time: str | None
    forecast_step: str | None
    units: Mapping[str, str]
    credentials: bool
    rename: Mapping[str, str]


def lists_reading_options(function: Function) -> Function:
    """Spell out the function's `**reading` in its signature and docstring, for `help`."""
    signature, defaults = inspect.signature(function), dataclasses.asdict(Reading())
    own = [one for one in signature.parameters.values() if one.kind is not one.VAR_KEYWORD]
    options = [
        inspect.Parameter(
            name, inspect.Parameter.KEYWORD_ONLY, default=defaults[name], annotation=kind
        )
        for name, kind in ReadingOptions.__annotations__.items()
    ]
    function.__signature__ = signature.replace(parameters=own + options)  # type: ignore[attr-defined]
    function.__doc__ = f"{inspect.getdoc(function)}\n\n{_HELP}"
    return function
