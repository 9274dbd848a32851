"""`pear info`."""

from pathlib import Path

from pear_jax.cli.reading import DEFAULT_READING, Reading


def main(paths: tuple[str, ...], /, all: bool = False, reading: Reading = DEFAULT_READING) -> None:
    """Show what raw files, a store or a run hold, and what looks wrong.

    Args:
        paths: Files, folders, globs or URLs; or one store; or one run.
        all: Check the values of every time, and not only of the first 4 GB.
    """
    from pear_jax.ingestion.inspection import Inspection, inspect

    if len(paths) == 1 and (Path(paths[0]) / "run.json").is_file():
        from pear_jax.runs.run import Run
        from pear_jax.training.health import problems

        run = Run.open(paths[0])
        print(Inspection([run.describe()], list(problems(run))))
    else:
        print(inspect(paths, everything=all, **reading.options()))
