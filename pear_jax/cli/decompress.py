"""`pear decompress`."""

import logging
from pathlib import Path

import tyro


def main(
    run: tyro.conf.Positional[Path],
    file: tyro.conf.Positional[Path],
    out: Path,
    overwrite: bool = False,
) -> None:
    """Restore a store from a compressed file, or decode a coarser store to the run's grid.

    Args:
        run: The autoencoder's run.
        file: What `pear compress` wrote with that run, or a store on a coarser HEALPix grid.
        out: The store to write.
        overwrite: Replace what is at --out.
    """
    from pear_jax.compression.stores import decompress, super_resolve

    if file.is_dir():
        store = super_resolve(run, file, out, overwrite=overwrite)
        logging.getLogger(__name__).info(
            "%d times on %s are in %s.", store.times.size, store.grid, out
        )
    else:
        print(decompress(run, file, out, overwrite=overwrite))
