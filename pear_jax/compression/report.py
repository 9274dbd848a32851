"""What compression saved, and what it cost."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from jaxtyping import Float

from pear_jax.compression.file_format import Header
from pear_jax.compression.grouped_file import GroupedHeader


@dataclass(frozen=True)
class VariableError:
    """One variable's errors over all times, levels and cells, in its units."""

    rmse: float
    largest: float
    units: str


@dataclass(frozen=True)
class CompressionReport:
    """How small a compressed file is, and the errors of each variable in it."""

    times: int
    source_bytes: int
    """The values that went in, as float32."""
    file_bytes: int
    """The whole file: header and checksums too."""
    errors: dict[str, VariableError]
    """Against the store that was compressed, on its grid."""

    @classmethod
    def of(
        cls, header: Header | GroupedHeader, file_bytes: int, errors: Float[np.ndarray, "2 channel"]
    ) -> Self:
        """The report of a file. `errors` holds each channel's mean square and largest error."""
        by_variable = {}
        for name in header.fields.variables:
            squares, largest = errors[:, header.fields.span(name)]
            units = str(header.variable_attrs[name].get("units", ""))
            by_variable[name] = VariableError(
                float(squares.mean() ** 0.5), float(largest.max()), units
            )
        return cls(header.times, header.source_bytes, file_bytes, by_variable)

    @property
    def ratio(self) -> float:
        """The size of the values as float32, over that of the file."""
        return self.source_bytes / self.file_bytes

    def __str__(self) -> str:
        width = max(map(len, self.errors))
        lines = [
            f"{self.times:,} times: {self.source_bytes:,} bytes of float32 in a file of "
            f"{self.file_bytes:,}, a ratio of {self.ratio:.2f}",
            f"{'variable':<{width}}  {'RMSE':>10}  {'largest':>10}  units",
        ]
        lines += [
            f"{name:<{width}}  {error.rmse:>10.4g}  {error.largest:>10.4g}  {error.units}"
            for name, error in self.errors.items()
        ]
        return "\n".join(lines)
