"""Public data over HTTP: anonymous, and with retries. No credential is ever looked up."""

import asyncio
import http.client
import io
import logging
import shutil
import ssl
import time
import urllib.error
import urllib.request
from contextlib import suppress
from typing import IO, Any

from zarr.abc.store import OffsetByteRequest, RangeByteRequest, SuffixByteRequest
from zarr.core.buffer import default_buffer_prototype
from zarr.storage import MemoryStore

from pear_jax.errors import InputError

ATTEMPTS = 7
FIRST_PAUSE = 0.5
_TIMEOUT = 60
_PASSING = (408, 429, 500, 502, 503, 504)
_INTERRUPTIONS = (
    urllib.error.URLError,
    http.client.HTTPException,
    ssl.SSLError,
    ConnectionError,
    TimeoutError,
)

_log = logging.getLogger(__name__)


class RefusedError(InputError):
    pass


def is_url(source: str) -> bool:
    return source.startswith(("http://", "https://", "gs://", "s3://"))


def https_address(url: str) -> str:
    """Public buckets answer plain HTTPS."""
    scheme, _, rest = url.rstrip("/").partition("://")
    bucket, _, path = rest.partition("/")
    hosts = {"gs": f"storage.googleapis.com/{bucket}", "s3": f"{bucket}.s3.amazonaws.com"}
    return f"https://{hosts[scheme]}/{path}" if scheme in hosts else url.rstrip("/")


def download(url: str, into: IO[bytes], headers: dict[str, str] | None = None) -> bool:
    """Fill `into`, or return False if there is nothing at `url`."""
    for attempt in range(ATTEMPTS):
        into.seek(0)
        into.truncate()
        try:
            request = urllib.request.Request(url, headers=headers or {})
            with urllib.request.urlopen(request, timeout=_TIMEOUT) as response:
                shutil.copyfileobj(response, into)
                if response.length:
                    raise http.client.IncompleteRead(b"", response.length)
            return True
        except urllib.error.HTTPError as error:
            error.close()
            if error.code == 404:
                return False
            if error.code not in _PASSING:
                raise RefusedError(
                    f"{url} is refused: {error}.\nCheck that it is public."
                ) from error
            failure: Exception = error
        except _INTERRUPTIONS as error:
            failure = error
        if attempt < ATTEMPTS - 1:
            _log.info("Trying %s again (%s).", url, failure)
            time.sleep(FIRST_PAUSE * 2**attempt)
    raise InputError(
        f"{url} failed {ATTEMPTS} times ({failure}).\n"
        "Check the network, and run the same command to go on."
    )


def fetch(url: str, headers: dict[str, str] | None = None) -> bytes | None:
    content = io.BytesIO()
    return content.getvalue() if download(url, content, headers) else None


def is_zarr(url: str) -> bool:
    """Buckets that hide their listing refuse a name that they lack, so that too means no."""
    for name in (".zmetadata", "zarr.json") if "?" not in url else ():
        with suppress(RefusedError):
            if (fetch(f"{url}/{name}") or b"").lstrip().startswith(b"{"):
                return True
    return False


class HttpStore(MemoryStore):
    """A Zarr store with consolidated metadata; it keeps nothing in memory."""

    def __init__(self, url: str) -> None:
        super().__init__(read_only=True)
        self._url = url

    async def get(self, key: str, prototype: Any = None, byte_range: Any = None) -> Any:
        headers = {}
        match byte_range:
            case RangeByteRequest(start, end):
                headers["Range"] = f"bytes={start}-{end - 1}"
            case OffsetByteRequest(offset):
                headers["Range"] = f"bytes={offset}-"
            case SuffixByteRequest(suffix):
                headers["Range"] = f"bytes=-{suffix}"
        content = await asyncio.to_thread(fetch, f"{self._url}/{key}", headers)
        return (
            None
            if content is None
            else (prototype or default_buffer_prototype()).buffer.from_bytes(content)
        )
