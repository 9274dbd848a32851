"""`pear decompress`."""

import logging

import tyro


def main(
    run: tyro.conf.Positional[str],
    file: tyro.conf.Positional[str],
    out: str,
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
    from pear_jax.storage import locate

    if locate(file).is_dir():
        store = super_resolve(run, file, out, overwrite=overwrite)
        logging.getLogger(__name__).info(
            "%d times on %s are in %s.", store.times.size, store.grid, out
        )
    else:
        print(decompress(run, file, out, overwrite=overwrite))
