"""`pear decompress`."""

import logging

import tyro

from pear_jax.errors import InputError


def main(
    run: tyro.conf.Positional[str],
    file: tyro.conf.Positional[str | None] = None,
    out: str = tyro.MISSING,
    overwrite: bool = False,
    period: str | None = None,
    skip_damaged: bool = False,
) -> None:
    """Restore a store from a compressed file, or decode a coarser store to the run's grid.

    Args:
        run: The run that the file was made with. If there was none, name only the file.
        file: What `pear compress` wrote, or a store on a coarser HEALPix grid.
        out: The store to write.
        overwrite: Replace what is at --out.
        period: The times to restore, START/END; by default all.
        skip_damaged: Leave out damaged groups of times, with a warning, and restore the rest.
    """
    from pear_jax.compression.stores import decompress, super_resolve
    from pear_jax.storage import locate

    made_with, source = (None, run) if file is None else (run, file)
    if not locate(source).is_dir():
        options = {"overwrite": overwrite, "skip_damaged": skip_damaged}
        print(decompress(made_with, source, out, period=period, **options))
    elif made_with is None:
        raise InputError(
            f"{source} is a folder.\nName a compressed file, or a run and then a file or store."
        )
    else:
        store = super_resolve(made_with, source, out, overwrite=overwrite, period=period)
        logging.getLogger(__name__).info(
            "%d times on %s are in %s.", store.times.size, store.grid, out
        )
