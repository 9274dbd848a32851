"""Arrays out of PyTorch and NumPy pickles, without importing or calling anything that they name.

A pickle runs whatever functions it lists. Here each name that array files use maps to a small
stand-in of ours, and any other name ends the reading.
"""

import collections
import io
import pickle
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

from pear_jax.errors import InputError

_TORCH_MAGIC = 0x1950A86A20F9469CFC6C
_STORAGES = {
    "Float": "<f4", "Double": "<f8", "Half": "<f2", "BFloat16": "bfloat16",
    "Long": "<i8", "Int": "<i4", "Byte": "u1", "Bool": "?",
}  # fmt: skip


def read_arrays(path: Path) -> dict[str, Any]:
    """The mapping in a `torch.save`, `numpy.save`, `numpy.savez` or plain pickle file."""
    try:
        content = _resolved(_read(path))
    except (InputError, OSError):
        raise
    except Exception as error:  # A broken pickle can raise nearly anything.
        raise InputError(f"{path} cannot be read as arrays: {error}.\nCheck the file.") from error
    if not isinstance(content, dict):
        raise InputError(f"{path} holds no mapping of names to arrays.\nSave a state dict.")
    return content


def _read(path: Path) -> Any:
    with path.open("rb") as file:
        start = file.read(6)
        file.seek(0)
        if start.startswith(b"PK"):
            return _read_zip(file)
        if start == b"\x93NUMPY":
            np.lib.format.read_magic(file)
            np.lib.format.read_array_header_1_0(file)
        return _read_stream(file)


def _read_zip(file: IO[bytes]) -> Any:
    archive = zipfile.ZipFile(file)
    record = next((name for name in archive.namelist() if name.endswith("data.pkl")), None)
    if record is None:
        file.seek(0)
        return dict(np.load(file, allow_pickle=False))
    reader = _Reader(archive.open(record))
    content = reader.load()
    for key, storage in reader.storages.items():
        storage.data = archive.read(f"{record.removesuffix('.pkl')}/{key}")
    return content


def _read_stream(file: IO[bytes]) -> Any:
    """A plain pickle, or PyTorch's older format: five pickles and then the raw storages."""
    first = _Reader(file).load()
    if first != _TORCH_MAGIC:
        return first
    _Reader(file).load()  # The protocol's version.
    _Reader(file).load()  # The writer's byte order and sizes of integers.
    reader = _Reader(file)
    content = reader.load()
    for key in _Reader(file).load():
        storage = reader.storages[key]
        storage.data = file.read(int.from_bytes(file.read(8), "little") * storage.dtype.itemsize)
    return content


class _Storage:
    def __init__(self, dtype: str) -> None:
        self.dtype, self.data = np.dtype(dtype), b""


class _Tensor:
    def __init__(self, storage: _Storage, offset: int, shape: Any, strides: Any, *_: Any) -> None:
        self.storage, self.offset, self.shape, self.strides = storage, offset, shape, strides

    def value(self) -> np.ndarray:
        dtype = self.storage.dtype
        strides = [stride * dtype.itemsize for stride in self.strides]
        # NumPy checks that the view stays inside the buffer.
        return np.ndarray(
            self.shape, dtype, self.storage.data, self.offset * dtype.itemsize, strides
        )


class _Dtype:
    def __init__(self, code: str, *_: Any) -> None:
        self.code = code

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self.code = state[1] + self.code


class _Array:
    def __init__(self, *_: Any) -> None:
        self.state: tuple[Any, ...] = ()

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self.state = state[-4:]

    def value(self) -> Any:
        shape, dtype, fortran, data = self.state
        if isinstance(data, list):  # `numpy.save` wraps a dict in an array of one object.
            return _resolved(data[0])
        return np.frombuffer(data, dtype.code).reshape(shape, order="F" if fortran else "C")


def _from_buffer(data: bytes, dtype: _Dtype, shape: Any, order: str) -> np.ndarray:
    return np.frombuffer(data, dtype.code).reshape(shape, order="F" if order == "F" else "C")


_STAND_INS: dict[str, Callable[..., Any] | str] = {
    "collections.OrderedDict": collections.OrderedDict,
    "_codecs.encode": lambda text, _: text.encode("latin1"),
    "numpy.ndarray": "ndarray",
    "numpy.dtype": _Dtype,
    "numpy.core.multiarray._reconstruct": _Array,
    "numpy.core.multiarray.scalar": lambda dtype, data: np.frombuffer(data, dtype.code)[0],
    "numpy.core.numeric._frombuffer": _from_buffer,
    "torch._utils._rebuild_tensor_v2": _Tensor,
    "torch._utils._rebuild_parameter": lambda tensor, *_: tensor,
    "torch.storage._load_from_bytes": lambda data: _read_stream(io.BytesIO(data)),
    **{f"torch.{name}Storage": dtype for name, dtype in _STORAGES.items()},
}


class _Reader(pickle.Unpickler):
    def __init__(self, file: IO[bytes]) -> None:
        super().__init__(file)
        self.storages: dict[str, _Storage] = {}

    def find_class(self, module: str, name: str) -> Any:
        stand_in = _STAND_INS.get(f"{module.replace('numpy._core', 'numpy.core')}.{name}")
        if stand_in is None:
            raise pickle.UnpicklingError(f"it asks to run {module}.{name}, which was not done")
        # A fresh function each time, since a pickle can also set attributes on what it is given.
        return stand_in if isinstance(stand_in, str) else lambda *arguments: stand_in(*arguments)

    def persistent_load(self, identity: tuple[Any, ...]) -> _Storage:
        _, dtype, key, *_ = identity
        return self.storages.setdefault(key, _Storage(dtype))


def _resolved(content: Any) -> Any:
    if isinstance(content, Mapping):
        return {key: _resolved(value) for key, value in content.items()}
    return content.value() if isinstance(content, _Tensor | _Array) else content
