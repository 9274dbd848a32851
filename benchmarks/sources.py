"""Synthetic raw data in WeatherBench 2's layout, and a loopback server that answers late."""

import functools
import http.server
import io
import sys
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr
from jaxtyping import Float
from numcodecs import Blosc

from pear_jax.data.fields import PEAR_FIELDS
from pear_jax.data.variables import VARIABLES

LEVELS = sorted(int(level) for level in PEAR_FIELDS.levels)
_EPOCH = np.datetime64("1959-01-01")
_SPACE = ("latitude", "longitude")
_VALUES_AT_ONCE = 2**24


def times_from(start: str, count: int, hours: int = 6) -> np.ndarray:
    return np.datetime64(start, "ns") + hours * np.arange(count).astype("timedelta64[h]")


def weatherbench_dataset(times: np.ndarray, rows: int = 19) -> xr.Dataset:
    """PEAR's 69 fields, orography and the land mask, in memory. 721 rows are 0.25 degrees."""
    north = np.linspace(90, -90, rows, dtype=np.float32)
    east = np.linspace(0, 360, 2 * rows - 2, endpoint=False, dtype=np.float32)
    dataset = xr.Dataset(
        coords={"time": times, "level": LEVELS, "latitude": north, "longitude": east},
        attrs={"simulated": "true"},
    )
    for name in PEAR_FIELDS.variables:
        dims = ("time", *["level"] * (name in PEAR_FIELDS.upper), *_SPACE)
        dataset[name] = dims, _weather(name, times, north, east)
    relief = np.cos(np.radians(north))[:, None] * np.sin(2 * np.radians(east))
    dataset["geopotential_at_surface"] = _SPACE, 12_000 * relief.clip(0)
    dataset["land_sea_mask"] = _SPACE, (relief > 0.2).astype(np.float32)
    for key, array in dataset.items():
        array.attrs["units"] = VARIABLES[str(key)].units[0].name
    dataset["time"].encoding = {"units": f"hours since {_EPOCH}", "dtype": "int64"}
    return dataset


def write_weatherbench(
    path: Path, times: np.ndarray, rows: int = 19, times_per_chunk: int = 1
) -> Path:
    """Write that dataset as consolidated Zarr 2, whose compressed chunks hold every level."""
    empty = weatherbench_dataset(times[:0], rows)
    compressor = Blosc("lz4", 5, Blosc.SHUFFLE)
    encoding: dict[str, Any] = {
        name: {"chunks": (times_per_chunk, *empty[name].shape[1:]), "compressors": [compressor]}
        for name in PEAR_FIELDS.variables
    }
    encoding["time"] = empty["time"].encoding | {"chunks": (len(times),)}
    empty.to_zarr(path, zarr_format=2, consolidated=False, encoding=encoding)

    group = zarr.open_group(path)
    north, east = (empty[axis].values for axis in _SPACE)
    chunk_size = times_per_chunk * len(LEVELS) * north.size * east.size
    length = times_per_chunk * max(_VALUES_AT_ONCE // chunk_size, 1)
    for name, array in group.arrays():
        if name == "time":
            array.append((times - _EPOCH) // np.timedelta64(1, "h"))
        elif name in PEAR_FIELDS.variables:
            for first in range(0, len(times), length):
                array.append(_weather(name, times[first : first + length], north, east))
    zarr.consolidate_metadata(path)
    return path


def write_weatherbench_forecast(
    path: Path, starts: np.ndarray, hours: Sequence[int], rows: int = 19, starts_per_chunk: int = 4
) -> Path:
    """Forecasts of that weather whose waves lag by a fifth, laid out as WeatherBench 2's IFS."""
    leads = np.array(hours, "timedelta64[h]")
    empty = weatherbench_dataset(starts[:0], rows)[list(PEAR_FIELDS.variables)].sortby("latitude")
    empty = empty.expand_dims(prediction_timedelta=leads.astype("timedelta64[ns]"), axis=1)
    empty = empty.transpose(..., "longitude", "latitude")
    compressor = Blosc("lz4", 5, Blosc.SHUFFLE)
    encoding: dict[Any, Any] = {
        name: {"chunks": (starts_per_chunk, 1, *array.shape[2:]), "compressors": [compressor]}
        for name, array in empty.items()
    }
    encoding["time"] = empty["time"].encoding | {"chunks": (len(starts),)}
    empty.to_zarr(path, zarr_format=2, consolidated=False, encoding=encoding)

    group = zarr.open_group(path)
    north, east = (empty[axis].values for axis in _SPACE)
    lags = leads.astype("timedelta64[m]") * 4 // 5
    for name, array in group.arrays():
        if name == "time":
            array.append((starts - _EPOCH) // np.timedelta64(1, "h"))
        elif name in PEAR_FIELDS.variables:
            for first in range(0, len(starts), 8 * starts_per_chunk):
                some = starts[first : first + 8 * starts_per_chunk]
                steps = [_weather(name, some + lag, north, east) for lag in lags]
                array.append(np.stack(steps, axis=1).swapaxes(-1, -2))
    zarr.consolidate_metadata(path)
    return path


def _weather(
    name: str, times: np.ndarray, north: np.ndarray, east: np.ndarray
) -> Float[np.ndarray, "time *level latitude longitude"]:
    """Two waves that travel east at different speeds, and a season, about a plausible mean."""
    days = ((times - _EPOCH) / np.timedelta64(1, "D"))[:, None, None]
    latitude, longitude = np.radians(north)[:, None], np.radians(east)
    season = np.sin(latitude) * np.sin(2 * np.pi * days / 365.25)
    fields = []
    for number, level in enumerate(LEVELS if name in PEAR_FIELDS.upper else [None]):
        phase = PEAR_FIELDS.variables.index(name) + 0.1 * number
        waves = np.cos(latitude) ** 2 * np.sin(2 * longitude - 0.31 * days + phase)
        waves += np.cos(latitude) ** 3 * np.sin(latitude) * np.sin(3 * longitude - 0.83 * days)
        mean, spread = climate(name, level)
        fields.append((mean + spread * (waves + season / 2)).astype(np.float32))
    return np.stack(fields, axis=1) if name in PEAR_FIELDS.upper else fields[0]


def climate(name: str, level: float | None) -> tuple[float, float]:
    """A mean and a spread, in SI units."""
    if name == "specific_humidity" and level:
        mean = 1e-2 * (level / 1000) ** 3
        return mean, mean / 4
    if plausible := VARIABLES[name].mean_range(level):
        return (plausible[0] + plausible[1]) / 2, (plausible[1] - plausible[0]) / 10
    return 0.0, 10.0


class Server(http.server.ThreadingHTTPServer):
    """Serves a folder over connections that stay open, and counts what it is asked."""

    request_queue_size = 256

    def __init__(self, folder: Path, latency: float, one_at_a_time: bool) -> None:
        super().__init__(("127.0.0.1", 0), functools.partial(_Handler, directory=str(folder)))
        self.url, self.latency = f"http://127.0.0.1:{self.server_port}", latency
        self.asked: Counter[str] = Counter()
        """GET requests, by path."""
        self.headers: set[str] = set()
        self.connections = self.in_flight = self.most_in_flight = 0
        self.fault: Callable[[str, int], int | str | None] = lambda path, attempt: None
        """What goes wrong with a request: a status, "cut" or "hang up"."""
        self.counting = threading.Lock()
        self.turn = threading.Lock() if one_at_a_time else nullcontext()

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), ConnectionError):  # A client may be killed.
            super().handle_error(request, client_address)


@contextmanager
def served(folder: Path, latency: float = 0.0, one_at_a_time: bool = False) -> Iterator[Server]:
    """Serve `folder` on loopback, waiting `latency` seconds before each answer."""
    with Server(folder, latency, one_at_a_time) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


class _Handler(http.server.SimpleHTTPRequestHandler):
    server: Server
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def setup(self) -> None:
        super().setup()
        with self.server.counting:
            self.server.connections += 1

    def send_head(self) -> Any:
        match self._arrive():
            case int(status):
                return self._answer(status, b"")
            case "cut":
                self.wfile.write(b"HTTP/1.1 200 OK\r\nContent-Length: 999\r\n\r\nonly this")
                self.close_connection = True
                return None
            case "hang up":
                self.close_connection = True
                return None
        path = Path(self.translate_path(self.path))
        if not path.exists():
            return self._answer(404, b"")
        if not (span := self.headers["Range"]):
            return super().send_head()
        content = path.read_bytes()
        first, last = span.removeprefix("bytes=").split("-")
        start = int(first) if first else max(len(content) - int(last), 0)
        part = content[start : int(last) + 1 if first and last else None]
        return self._answer(206, part, f"bytes {start}-{start + len(part) - 1}/{len(content)}")

    def _arrive(self) -> int | str | None:
        """Count the request, wait, and say what is to go wrong with it."""
        server = self.server
        with server.counting:
            server.asked[self.path] += self.command == "GET"
            server.headers.update(name.lower() for name in self.headers)
            server.in_flight += 1
            server.most_in_flight = max(server.most_in_flight, server.in_flight)
            attempt = server.asked[self.path]
        with server.turn:
            time.sleep(server.latency)
        with server.counting:
            server.in_flight -= 1
        return server.fault(self.path, attempt)

    def _answer(self, status: int, body: bytes, span: str | None = None) -> io.BytesIO:
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        if span:
            self.send_header("Content-Range", span)
        self.end_headers()
        return io.BytesIO(body)

    def log_message(self, *_: Any) -> None:
        pass
