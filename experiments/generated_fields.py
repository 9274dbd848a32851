"""`python -m experiments.generated_fields`: is generated weather like the training data, yet new?

All measures are of anomalies from the training mean, which would otherwise match for free.
"""

import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from jaxtyping import Float

from experiments.field_space_scoring import Series, series
from experiments.tables import markdown
from pear_jax.cli.terminal import run_command
from pear_jax.compression.generation import generate
from pear_jax.data.store import Store
from pear_jax.data.times import Period, find_sequences, format_duration
from pear_jax.grids.harmonics import spherical_harmonics
from pear_jax.reports.globe import pixel_cells
from pear_jax.reports.style import INK, figure, number
from pear_jax.runs.run import Run
from pear_jax.storage.outputs import staged_output

VARIANCE_FACTOR = 1.25
SPECTRUM_FACTOR = 1.5
"""For each octave that starts below the highest degree that the code could hold."""
AUTOCORRELATION_MARGIN = 0.1


@dataclass(frozen=True)
class Measures:
    variance: float
    spectrum: Float[np.ndarray, "degree"]
    autocorrelation: float

    @classmethod
    def of(cls, anomalies: Series, pairs: np.ndarray, run: Run) -> "Measures":
        """`pairs` indexes the times that lie one step apart."""
        before, after = anomalies[pairs.T]
        power = np.asarray(spherical_harmonics(run.data.grid).power(anomalies)).mean(axis=0)
        lagged = (before * after).mean() / np.sqrt((before**2).mean() * (after**2).mean())
        return cls(float((anomalies**2).mean()), power, float(lagged))


def main(
    run: Path, data: Path, out: Path, members: int = 4, seed: int = 0, overwrite: bool = False
) -> int:
    """Generate the training period anew and compare. The exit code is 1 if a margin is missed.

    Args:
        run: A diffusion run.
        data: The store that it was trained on.
        out: The folder for the members, checks.md and generated.png.
        members: How many to generate.
        seed: Picks the weather.
        overwrite: Replace what is at --out.
    """
    opened, store = Run.open(run), Store.open(data)
    train, step, mean = opened.data.train, opened.data.step, opened.time_mean[0]
    real = series(store, opened, train) - mean
    held_out = series(store, opened, opened.data.valid) - mean
    with staged_output(out, overwrite, [run, data]) as folder:
        length = format_duration(train.end - train.start)
        stores = generate(opened, folder / "members", length=length, members=members, seed=seed)
        made = np.concatenate([series(member, opened, train) for member in stores]) - mean
        pairs = _pairs(stores[0], train, step)
        pairs = np.concatenate([pairs + n * stores[0].times.size for n in range(members)])
        wanted = Measures.of(real, _pairs(store, train, step), opened)
        found = Measures.of(made, pairs, opened)
        degree = np.sqrt(opened.data.grid.size / getattr(opened.config.model, "ratio", 1))
        rows = checks(wanted, found, degree, likeness(made, real), likeness(held_out, real))
        table = markdown(["Measure", "Real", "Generated", "Margin", "Within"], rows)
        (folder / "checks.md").write_text(table, encoding="utf-8")
        _draw(opened, real, made, wanted, found, folder / "generated.png")
    print(table)
    return int(any(row[-1] == "no" for row in rows))


def likeness(fields: Series, training: Series) -> float:
    """The highest correlation of any field with any training time; a copy gives 1."""
    first, second = (x / np.linalg.norm(x, axis=1, keepdims=True) for x in (fields, training))
    return float((first @ second.T).max())


def checks(
    real: Measures, made: Measures, code_degree: float, copying: float, held_out: float
) -> list[list[str]]:
    def row(name: str, first: float, second: float, margin: str, met: bool | None) -> list[str]:
        verdict = "" if met is None else "yes" if met else "no"
        return [name, number(first), number(second), margin, verdict]

    def within(name: str, first: float, second: float, factor: float) -> list[str]:
        return row(name, first, second, f"factor {factor}", 1 / factor <= second / first <= factor)

    rows, low = [within("Variance", real.variance, made.variance, VARIANCE_FACTOR)], 1
    while low < real.spectrum.size:
        high = max(2 * low, 4)
        band = f"Power in degrees {low} to {high - 1}"
        powers = real.spectrum[low:high].sum(), made.spectrum[low:high].sum()
        judged = low < code_degree
        rows.append(
            within(band, *powers, SPECTRUM_FACTOR) if judged else row(band, *powers, "none", None)
        )
        low = high
    lagged = real.autocorrelation, made.autocorrelation
    close = abs(lagged[0] - lagged[1]) <= AUTOCORRELATION_MARGIN
    name = "Highest correlation with a training time (real: held-out times)"
    return [
        *rows,
        row("One-step autocorrelation", *lagged, f"± {AUTOCORRELATION_MARGIN}", close),
        row(name, held_out, copying, "below the real autocorrelation", copying < lagged[0]),
    ]


def _pairs(store: Store, period: Period, step: int) -> np.ndarray:
    return find_sequences(store.times[period.contains(store.times)], step, 2)


def _draw(
    run: Run, real: Series, made: Series, wanted: Measures, found: Measures, path: Path
) -> None:
    limit, units = 3 * wanted.variance**0.5, run.data.units[0]
    with figure(8, 3) as drawing:
        axes = drawing.subplot_mosaic("abs\ncds", width_ratios=(1, 1, 1.1))
        maps = {
            "a": ("Training, first time", real[0]),
            "b": ("Training, last time", real[-1]),
            "c": ("Generated, first time", made[0]),
            "d": ("Generated, last time", made[-1]),
        }
        for key, (title, field) in maps.items():
            picture = np.append(field, np.nan)[pixel_cells(run.data.grid)]
            shown = axes[key].imshow(picture, cmap="RdBu_r", vmin=-limit, vmax=limit)
            axes[key].set_title(title)
            axes[key].set_axis_off()
        below, label = [axes["c"], axes["d"]], f"Anomaly ({units})"
        drawing.colorbar(shown, ax=below, location="bottom", shrink=0.5, label=label)
        degrees = np.arange(1, wanted.spectrum.size)
        axes["s"].loglog(degrees, wanted.spectrum[1:], color=INK, label="Training")
        axes["s"].loglog(degrees, found.spectrum[1:], label="Generated")
        axes["s"].set(xlabel="Degree", title="Power of anomalies")
        axes["s"].legend()
        for axis in (axes["s"].xaxis, axes["s"].yaxis):
            axis.set_major_formatter("{x:,g}")
        drawing.savefig(path, dpi=100)


if __name__ == "__main__":
    sys.exit(run_command(main, program="python -m experiments.generated_fields"))
