"""`pear generate`."""

import logging

import tyro


def main(
    run: tyro.conf.Positional[str],
    out: str,
    length: str = "30d",
    start: str | None = None,
    members: int = 1,
    seed: int = 0,
    sampling_steps: int = 100,
    overwrite: bool = False,
) -> None:
    """Sample new weather from a diffusion run.

    Args:
        run: A diffusion run.
        out: The store to write; for several members, a folder of stores member_N.zarr.
        length: The span of each member, such as 90d. Times lie the run's step apart.
        start: The first time, which sets the season and the hour; by default training's first.
        members: How many independent members to write.
        seed: Picks the weather.
        sampling_steps: Denoising steps for each window, up to 1000.
        overwrite: Replace what is at --out.
    """
    from pear_jax.compression.generation import generate

    stores = generate(
        run,
        out,
        length=length,
        start=start,
        members=members,
        seed=seed,
        sampling_steps=sampling_steps,
        overwrite=overwrite,
    )
    logging.getLogger(__name__).info(
        "%d x %d generated times are in %s.", len(stores), stores[0].times.size, out
    )
