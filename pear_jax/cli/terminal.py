"""What every command shares: flags, notices, progress bars and error messages."""

import logging
import os
import signal
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import tyro
from rich import progress as bars
from rich.console import Console

from pear_jax.allocator import retain_freed_memory
from pear_jax.errors import InputError
from pear_jax.progress import Update, shown_by

_console = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)
_SECONDS_BETWEEN_LOG_LINES = 15


def run_command(
    command: Callable[..., int | None],
    arguments: Sequence[str] | None = None,
    program: str | None = None,
) -> int:
    """Call `command` with flags read from its signature, and return the exit code."""
    retain_freed_memory()
    logger = logging.getLogger("pear_jax")
    handler, level, propagate = _Notices(), logger.level, logger.propagate
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    logger.propagate = False
    try:
        with shown_by(_bar if _console.is_terminal else _log_lines):
            flags = (tyro.conf.FlagCreatePairsOff,)
            return tyro.cli(command, args=arguments, prog=program, config=flags) or 0
    except BrokenPipeError:
        # The reader, such as `head`, has seen enough. Python must not flush into the pipe at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 128 + signal.SIGPIPE
    except (InputError, OSError) as error:
        return report_error(error)
    except FloatingPointError as error:
        return report_error(error, code=1)
    except KeyboardInterrupt:
        return 130
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
        logger.propagate = propagate


def report_error(error: Exception, code: int = 2) -> int:
    """Print an error's message, and return the exit code."""
    print("error: " + str(error).replace("\n", "\n       "), file=sys.stderr)
    return code


class _Notices(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        _console.print(prefix + record.getMessage())


_live = bars.Progress(
    bars.TextColumn("{task.description}", markup=False),
    bars.BarColumn(),
    bars.MofNCompleteColumn(),
    bars.TimeRemainingColumn(elapsed_when_finished=True),
    bars.TextColumn("{task.fields[status]}", markup=False),
    console=_console,
    transient=True,
)


@contextmanager
def _bar(description: str, total: int) -> Iterator[Update]:
    _live.start()
    task = _live.add_task(description, total=total, status="")
    try:
        yield lambda done, status: _live.update(task, completed=done, status=status)
    finally:
        _live.remove_task(task)
        if not _live.tasks:
            _live.stop()


@contextmanager
def _log_lines(description: str, total: int) -> Iterator[Update]:
    """Progress for a log file, where a bar cannot redraw itself."""
    last = time.monotonic()

    def update(done: int, status: str) -> None:
        nonlocal last
        if time.monotonic() - last > _SECONDS_BETWEEN_LOG_LINES:
            last = time.monotonic()
            _console.print(f"{description}: {done}/{total} {status}".rstrip())

    yield update
