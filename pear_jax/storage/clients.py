"""The fsspec clients for GCS, S3 and HTTP, and their failures as Python's own errors."""

import functools
import logging
import os
import threading
from typing import Any

ATTEMPTS = 7
"""Of a request to a plain HTTP server. The bucket clients retry by their providers' rules."""
FIRST_PAUSE = 0.5
_SILENT_SECONDS = 60
_CONNECTIONS = 100
_PASSING = (408, 429, 500, 502, 503, 504)

_connecting = threading.Lock()
_log = logging.getLogger(__name__)


def request(scheme: str, anonymous: bool, method: str, *arguments: Any, **options: Any) -> Any:
    """Call a method of the fsspec client for `scheme`, and try again after passing failures."""
    with _connecting:
        # A client's event loop does not survive a fork, so each process has its own.
        call = getattr(_client(scheme, anonymous, os.getpid()), method)
    if scheme in ("gs", "s3"):
        return call(*arguments, **options)

    import tenacity

    return tenacity.Retrying(
        retry=tenacity.retry_if_exception(_is_passing),
        stop=tenacity.stop_after_attempt(ATTEMPTS),
        wait=tenacity.wait_exponential(FIRST_PAUSE),
        before_sleep=lambda _: _log.info("Trying %s again.", arguments[0]),
        reraise=True,
    )(call, *arguments, **options)


def as_os_error(error: Exception, address: str, anonymous: bool) -> OSError:
    """Give a client's failure the type that a disk would raise, and a message with the fix."""
    kind, status = type(error).__name__, _status(error)
    cause = " ".join(str(getattr(error, "message", "") or error).split()).rstrip(".") or kind
    if isinstance(error, FileNotFoundError):
        return FileNotFoundError(f"{address} does not exist.\nCheck the address.")
    if (
        isinstance(error, PermissionError)
        or status in (401, 403)
        or cause.startswith("Forbidden")
        or "Credential" in kind
    ):
        fix = "that it is public" if anonymous else "your credentials, and their rights there"
        return PermissionError(f"{address} is refused: {cause}.\nCheck {fix}.")
    tries = f" {ATTEMPTS} times" if address.startswith("http") and _is_passing(error) else ""
    return OSError(
        f"{address} failed{tries} ({cause}).\nCheck the network, and run the same command to go on."
    )


@functools.cache
def _client(scheme: str, anonymous: bool, process: int) -> Any:
    """One process's client for a scheme. Each is imported late, as that takes up to a second."""
    import aiohttp

    # Others write to the same bucket, so a listing is never kept.
    fresh = {"skip_instance_cache": True, "use_listings_cache": False}
    timeout = aiohttp.ClientTimeout(sock_connect=_SILENT_SECONDS, sock_read=_SILENT_SECONDS)
    if scheme == "gs":
        from gcsfs.core import GCSFileSystem

        # gcsfs logs a traceback for each failure that it then raises.
        logging.getLogger("gcsfs").setLevel(logging.CRITICAL)
        # Google's own clients send an emulator no credentials either.
        unsigned = anonymous or os.environ.get("STORAGE_EMULATOR_HOST")
        return GCSFileSystem(
            token="anon" if unsigned else None,
            requests_timeout=timeout,
            session_kwargs={"trust_env": True},
            **fresh,
        )
    if scheme == "s3":
        from s3fs import S3FileSystem

        settings = {"max_pool_connections": _CONNECTIONS, "read_timeout": _SILENT_SECONDS}
        # With more concurrency, s3fs asks for each object's size before it reads it.
        return S3FileSystem(anon=anonymous, config_kwargs=settings, max_concurrency=1, **fresh)

    from fsspec.implementations.http import HTTPFileSystem

    session = {"timeout": timeout, "trust_env": True}
    return HTTPFileSystem(client_kwargs=session, **fresh)


def _status(error: BaseException) -> int | None:
    return getattr(error, "status", None) or getattr(error, "code", None)


def _is_passing(error: BaseException) -> bool:
    import aiohttp

    interrupted = (aiohttp.ClientConnectionError, aiohttp.ClientPayloadError, TimeoutError)
    return isinstance(error, interrupted) or _status(error) in _PASSING
