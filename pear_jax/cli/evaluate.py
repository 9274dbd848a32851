"""`pear evaluate`."""

from typing import Literal

from pear_jax.cli.hosts import ONE_HOST, HostFlags
from pear_jax.cli.reading import DEFAULT_READING, Reading


def main(
    runs: list[str],
    /,
    *,
    data: list[str],
    out: str,
    period: str | None = None,
    lead: str = "10d",
    starts: str | None = None,
    every: str | None = None,
    grid: str | None = None,
    regions: tuple[str, ...] | None = None,
    members: int = 1,
    ridge: bool = False,
    train: str | None = None,
    climatology: str | None = None,
    maps: tuple[str, ...] | None = None,
    no_diagnostics: bool = False,
    points: tuple[str, ...] | None = None,
    detail_leads: tuple[str, ...] = (),
    block: str = "2d",
    checkpoint: Literal["latest", "best"] = "latest",
    batch_size: int | None = None,
    seed: int = 0,
    overwrite: bool = False,
    reading: Reading = DEFAULT_READING,
    hosts: HostFlags = ONE_HOST,
) -> None:
    """Score runs and forecast files beside the baselines; write scores and report.html.

    Args:
        runs: Folders that `pear train` wrote, and forecasts in GRIB, NetCDF or Zarr. With none,
            the baselines alone are scored.
        data: The store that is the truth, then any stores on other runs' grids to start them from.
        out: The folder to write.
        period: START/END, holding both starts and truths. By default the runs' validation period,
            or what the files cover.
        lead: The longest lead, like 10d or 72h.
        starts: START/END or one time: start only from these times of the period.
        every: Thin the start times to one in this long, like 1d or 30h.
        grid: The grid to score on, like H32 or 1.5. By default that of the first store.
        regions: Beside the globe: names like europe, or name=south,north,west,east. By default the
            tropics and both extratropics.
        members: The ensemble size for runs with noise inputs; adds CRPS, spread and ranks.
        ridge: Add linear baselines from one and from two input times.
        train: START/END to fit climatology and ridge on. By default the first run's training.
        climatology: A file such as WeatherBench 2's; calendar-day for the PEAR paper's plain
            means; or harmonics, as by default. Adds mean_acc, which is WeatherBench 2's ACC.
        maps: Fields to map, like 2m_temperature or geopotential@500. By default each variable at
            one level; the bare flag means none.
        no_diagnostics: Leave out spectra, balance, drift and point series.
        points: Places for time series, as name=latitude,longitude.
        detail_leads: Leads for maps, spectra and balance. By default near 1d, 3d, 5d and 10d.
        block: The length of the bootstrap's blocks of start times.
        checkpoint: Which weights to score; best is by validation loss.
        batch_size: Forecasts made at once. Lower it if memory runs out.
        seed: For ensemble noise and the bootstrap.
        overwrite: Replace what is at --out.
    """
    # Imported here, so that --help answers at once.
    from pear_jax.runs.hosts import is_first_host
    from pear_jax.storage import check_output

    inputs = (*runs, *data, *filter(None, [climatology]))
    with hosts.joined():
        if is_first_host():
            check_output(out, overwrite, inputs)

        from pear_jax.reports.evaluation import summary, write_evaluation
        from pear_jax.verification.evaluate import evaluate
        from pear_jax.verification.places import DEFAULT_POINTS, DEFAULT_REGIONS

        scores = evaluate(
            runs,
            data,
            period,
            lead,
            starts=starts,
            every=every,
            grid=grid,
            regions=DEFAULT_REGIONS if regions is None else regions,
            members=members,
            ridge=ridge,
            train=train,
            maps=maps,
            diagnostics=not no_diagnostics,
            points=DEFAULT_POINTS if points is None else points,
            detail_leads=detail_leads,
            block=block,
            checkpoint=checkpoint,
            batch_size=batch_size,
            seed=seed,
            across_hosts=True,
            climatology=climatology,
            **reading.options(),
        )
        if is_first_host():
            report = write_evaluation(scores, out, overwrite, inputs)
            print(f"{summary(scores)}\n\nReport: {report}")
