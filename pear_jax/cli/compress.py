"""`pear compress`."""

from typing import Literal

import tyro


def main(
    run: tyro.conf.Positional[str | None] = None,
    data: str = tyro.MISSING,
    out: str = tyro.MISSING,
    period: str | None = None,
    precision: Literal["float32", "float16"] = "float32",
    overwrite: bool = False,
    variables: tuple[str, ...] = (),
    max_error: tuple[str, ...] = (),
    rmse: tuple[str, ...] = (),
) -> None:
    """Compress a store within stated errors, or to an autoencoder's codes, and print the result.

    Args:
        run: Keep it, as decompressing needs it. With --max-error or --rmse it is optional, and its
            mean state saves a little. Without them it is the autoencoder.
        data: A HEALPix store. For codes, on the run's grid or a coarser one.
        out: The file to write.
        period: The times to compress, START/END; by default all.
        precision: Of codes; float16 halves the file.
        overwrite: Replace what is at --out.
        variables: Those to keep; by default the run's, or all.
        max_error: What no value may be off by. msl=50 or z500=10 is in the variable's units, and a
            bare 0.01 is a share of each other field's standard deviation. 0 keeps every bit.
        rmse: The root mean square error that each field may have, written in the same way.
    """
    from pear_jax.compression.stores import compress

    report = compress(
        run,
        data,
        out,
        period=period,
        precision=precision,
        overwrite=overwrite,
        variables=variables,
        max_error=max_error,
        rmse=rmse,
    )
    print(report)
