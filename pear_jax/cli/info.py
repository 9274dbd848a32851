"""`pear info`."""

from contextlib import suppress

from pear_jax.cli.reading import DEFAULT_READING, Reading
from pear_jax.storage import Location


def main(paths: tuple[str, ...], /, all: bool = False, reading: Reading = DEFAULT_READING) -> None:
    """Show what raw files, a store or a run hold, and what looks wrong.

    Args:
        paths: Files, folders, globs or URLs; or one store; or one run.
        all: Check the values of every time, and not only of the first 4 GB.
    """
    from pear_jax.ingestion.inspection import Inspection, inspect

    if len(paths) == 1 and (folder := _run_folder(paths[0], reading.credentials)):
        from pear_jax.runs.run import Run
        from pear_jax.training.health import problems

        run = Run.open(folder)
        print(Inspection([run.describe()], list(problems(run))))
    else:
        print(inspect(paths, everything=all, **reading.options()))


def _run_folder(path: str, credentials: bool) -> Location | None:
    from pear_jax.ingestion.readers.addresses import locate_source

    place = locate_source(path, credentials)
    with suppress(PermissionError):
        if not str(place).startswith(("http://", "https://")) and (place / "run.json").is_file():
            return place
    return None
