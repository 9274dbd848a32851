"""`pear compress`."""

from typing import Literal

import tyro


def main(
    run: tyro.conf.Positional[str],
    data: str,
    out: str,
    period: str | None = None,
    precision: Literal["float32", "float16"] = "float32",
    overwrite: bool = False,
) -> None:
    """Compress a store with a trained autoencoder, and print the ratio and the errors.

    Args:
        run: An autoencoder's run. Keep it: only this model can decompress the file.
        data: A store on the run's grid, or on a coarser HEALPix grid.
        out: The file to write.
        period: The times to compress, START/END; by default all.
        precision: Of the stored numbers; float16 halves the file.
        overwrite: Replace what is at --out.
    """
    from pear_jax.compression.stores import compress

    print(compress(run, data, out, period=period, precision=precision, overwrite=overwrite))
