"""Run a command in a network namespace that has only loopback, where one can be made.

    python -m benchmarks.isolation COMMAND...

Cloud clients ask a metadata server for credentials unbidden, so emulators are used only in one.
"""

import fcntl
import os
import shutil
import socket
import struct
import subprocess
import sys
from collections.abc import Sequence
from typing import NoReturn

_SET_INTERFACE_FLAGS, _UP = 0x8914, 1
_INSIDE = "--inside"


def is_isolated() -> bool:
    return [name for _, name in socket.if_nameindex()] == ["lo"]


def can_isolate() -> bool:
    if not shutil.which("unshare"):
        return False
    return subprocess.run([*_unshare(), "true"], capture_output=True).returncode == 0


def become_isolated(command: Sequence[str]) -> NoReturn:
    """Replace this process by `command`, in a new namespace."""
    os.execvp("unshare", [*_unshare(), sys.executable, __file__, _INSIDE, *command])


def _unshare() -> list[str]:
    return ["unshare", "--net", *(["--map-root-user"] if os.geteuid() else [])]


def _bring_up_loopback() -> None:
    with socket.socket() as any_socket:
        fcntl.ioctl(any_socket, _SET_INTERFACE_FLAGS, struct.pack("16sH22x", b"lo", _UP))


if __name__ == "__main__":
    command = sys.argv[1:]
    if command[0] == _INSIDE:
        _bring_up_loopback()
        del command[0]
    elif can_isolate():
        become_isolated(command)
    os.execvp(command[0], command)
