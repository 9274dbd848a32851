"""`pear equivariance`."""

from typing import Literal


def main(
    runs: list[str],
    /,
    *,
    data: str,
    out: str,
    period: str | None = None,
    lead: str | None = None,
    angle_step: float = 3.0,
    samples: int = 4,
    interpolation: Literal["spectral", "linear"] = "spectral",
    chunk: int | None = None,
    checkpoint: Literal["latest", "best"] = "latest",
    overwrite: bool = False,
) -> None:
    """Measure how far forecasts depend on a turn about the polar axis, beside their skill.

    Writes equivariance.nc, equivariance.csv and report.html.

    Args:
        runs: Folders that `pear train` wrote, on any grids.
        data: The store to start from and to score against.
        out: The folder to write.
        period: START/END, holding both starts and truths. By default the runs' validation period.
        lead: How far to forecast, like 24h. By default the first lead that all runs reach.
        angle_step: Degrees between angles. The quarter turns are always measured.
        samples: Start times to turn, spread over the period. The RMSE takes up to 64.
        interpolation: Along each ring. Spectral keeps every wave; linear is healpy's, and smooths.
        chunk: Angles computed at once. Lower it if memory runs out.
        checkpoint: Which weights to measure; best is by validation loss.
        overwrite: Replace what is at --out.
    """
    from pear_jax.storage import check_output

    check_output(out, overwrite, inputs := (*runs, data))

    from pear_jax.equivariance.measure import measure_equivariance
    from pear_jax.reports.equivariance import summary, write_equivariance

    result = measure_equivariance(
        runs,
        data,
        period,
        lead,
        angle_step=angle_step,
        samples=samples,
        interpolation=interpolation,
        chunk=chunk,
        checkpoint=checkpoint,
    )
    report = write_equivariance(result, out, overwrite, inputs)
    print(f"{summary(result)}\n\nReport: {report}")
