"""Arrays for xarray whose values come from a function, when they are asked for."""

from collections.abc import Callable
from typing import Any

import numpy as np
from xarray.backends import BackendArray
from xarray.core import indexing

Window = tuple[slice, ...]


def lazy_array(shape: tuple[int, ...], dtype: Any, read: Callable[[Window], np.ndarray]) -> Any:
    """An array for xarray that calls `read` for the values that are asked for.

    `read` is given one slice for each dimension, with its start, stop and step filled in.
    """
    return indexing.LazilyIndexedArray(_Computed(shape, np.dtype(dtype), read))


class _Computed(BackendArray):
    def __init__(
        self, shape: tuple[int, ...], dtype: np.dtype, read: Callable[[Window], np.ndarray]
    ) -> None:
        self.shape, self.dtype, self._read = shape, dtype, read

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._values)

    def _values(self, key: tuple[int | slice, ...]) -> np.ndarray:
        window = tuple(
            slice(*at.indices(size)) if isinstance(at, slice) else slice(at, at + 1, 1)
            for at, size in zip(key, self.shape, strict=True)
        )
        return self._read(window)[tuple(slice(None) if isinstance(at, slice) else 0 for at in key)]
