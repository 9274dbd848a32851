"""`pear plot`."""

import logging

from pear_jax.cli.reading import DEFAULT_READING, Reading


def main(
    source: str,
    /,
    out: str | None = None,
    truth: str | None = None,
    fields: tuple[str, ...] = (),
    start: str | None = None,
    lead: tuple[str, ...] = (),
    members: tuple[int, ...] | None = None,
    region: str = "global",
    points: tuple[str, ...] = (),
    megabytes: float = 20,
    overwrite: bool = False,
    reading: Reading = DEFAULT_READING,
) -> None:
    """Draw a forecast file or a store as maps, or the loss curves of a run.

    Args:
        source: A forecast file, a store or a run.
        out: A file that ends in .html, .png or .gif; by default the source's stem with .html.
        truth: A store to show beside the forecast, with the error.
        fields: Names like msl, z500, t850, wind250 or 10m_wind. By default a page has all, and a
            picture the first.
        start: The start of the forecast, or the first time of a store; by default the earliest.
        lead: How far a page or an animation runs, like 5d. A picture shows each that is given.
        members: The members that get maps of their own. By default all on a page, and none in a
            picture.
        region: A name like europe, or name=south,north,west,east.
        points: Places for time series, as name=latitude,longitude.
        megabytes: The most that a page may take. Larger ones are thinned, and say how.
        overwrite: Replace what is at --out.
    """
    from pear_jax.plotting.plot import plot

    written = plot(
        source, out, truth=truth, fields=fields, start=start, lead=lead, members=members,
        region=region, points=points, megabytes=megabytes, overwrite=overwrite,
        **reading.options(),
    )  # fmt: skip
    logging.getLogger(__name__).info("The plot is in %s.", written)
