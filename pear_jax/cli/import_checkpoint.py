"""`pear import`."""

import logging


def main(
    checkpoint: str, /, statistics: str, out: str, nside: int = 64, overwrite: bool = False
) -> None:
    """Turn a checkpoint of the PEAR authors into a run. No code in either file is run.

    Args:
        checkpoint: A PyTorch state dict.
        statistics: The pickled dict of mean_surface, std_surface, mean_upper and std_upper.
        out: The run's folder.
        nside: The grid that the weights were trained on.
        overwrite: Replace what is at --out.
    """
    from pear_jax.runs.importing import import_checkpoint

    import_checkpoint(checkpoint, statistics, out, nside=nside, overwrite=overwrite)
    logging.getLogger(__name__).info("The run is in %s.", out)
