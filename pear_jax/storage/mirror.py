"""Files that grow, such as logs, in a bucket, whose objects cannot be appended to."""

import logging
import tempfile
import threading
from pathlib import Path

from pear_jax.errors import InputError
from pear_jax.storage.outputs import write_whole
from pear_jax.storage.remote import RemotePath

_LEAST_PAUSE = 30
_BYTES_PER_SECOND = 200_000
"""Each upload repeats the whole file, so large files go up less often."""

_log = logging.getLogger(__name__)


class Mirror:
    """A temporary folder whose files are uploaded now and then, and on leaving the block."""

    def __init__(self, target: RemotePath) -> None:
        self._target = target
        self._sizes: dict[Path, int] = {}
        self._uploading, self._closed = threading.Lock(), threading.Event()
        self._uploader = threading.Thread(target=self._keep_uploading, name="mirror", daemon=True)

    def __enter__(self) -> Path:
        self._temporary = tempfile.TemporaryDirectory(prefix="pear-")
        self._uploader.start()
        return Path(self._temporary.name)

    def __exit__(self, *_: object) -> None:
        self._closed.set()
        self._uploader.join()
        with self._temporary:
            self.upload()

    def upload(self) -> None:
        """Send each file that has grown since it was last sent. Hidden files stay here."""
        folder = Path(self._temporary.name)
        with self._uploading:
            for path in folder.rglob("[!.]*"):
                if path.is_file() and path.stat().st_size != self._sizes.get(path):
                    content = path.read_bytes()
                    write_whole(self._target / path.relative_to(folder).as_posix(), content)
                    self._sizes[path] = len(content)

    def _keep_uploading(self) -> None:
        while not self._closed.wait(max(_LEAST_PAUSE, self._size() / _BYTES_PER_SECOND)):
            try:
                self.upload()
            except (OSError, InputError) as error:
                _log.warning("the logs were not uploaded this time: %s", error)

    def _size(self) -> int:
        with self._uploading:
            return sum(self._sizes.values())
