"""The loss curves of a run, as a page or a picture."""

import io
from dataclasses import dataclass

import numpy as np

from pear_jax.errors import InputError
from pear_jax.reports import style
from pear_jax.reports.charts import Axis, Line, chart
from pear_jax.reports.page import banner, facts, legend, page, panels, section, tag
from pear_jax.runs.run import Run
from pear_jax.training.metrics import Row, read_rows
from pear_jax.training.optimisers import phases

_MOST_POINTS = 200
_STYLES = style.line_styles(["Training", "Validation"])
_CHARTS = {
    "Loss": {"loss": "Training", "valid_loss": "Validation"},
    "Learning rate": {"learning_rate": "Training"},
    "Gradient norm": {"gradient_norm": "Training"},
}
_EXPLANATION = (
    "Lines are means over neighbouring steps, in the band of their range. They break between "
    "stages, whose losses do not compare."
)


@dataclass(frozen=True)
class _Curves:
    title: str
    lines: list[Line]

    @property
    def is_logarithmic(self) -> bool:
        values = np.concatenate([line.y for line in self.lines])
        return self.title != "Learning rate" and 0 < 5 * values.min() < values.max()


def render_loss_page(run: Run) -> bytes:
    rows = _rows(run)
    charts = (
        chart(
            curves.title, curves.lines, Axis("Step", least_step=1), Axis(log=curves.is_logarithmic)
        )
        for curves in _curves(run, rows)
    )
    known = {"Steps": f"{rows[-1]['step']:,} of {run.config.training.steps or 0:,}"}
    if validated := [row for row in rows if "valid_loss" in row]:
        last = validated[-1]
        known["Last validation loss"] = f"{last['valid_loss']:.4g}, at step {last['step']:,}"
    return page(
        f"Training of {run.name}",
        tag("style", ".panels { grid-template-columns: repeat(auto-fit, minmax(300px, 1fr)) }"),
        banner(tag("b", "Simulated data."), kind="simulated") if run.data.simulated else None,
        facts(known | {"Grid": str(run.data.grid), "Fields": str(run.data.fields.size)}),
        section("Curves", _EXPLANATION, legend(_STYLES), panels(charts)),
    ).encode(errors="replace")


def render_loss_png(run: Run) -> bytes:
    charts = _curves(run, _rows(run))
    with style.figure(11, 3.6) as figure:
        title = f"Training of {run.name}" + " on simulated data" * run.data.simulated
        figure.suptitle(title, x=0.01, ha="left", weight="bold")
        widths = [2] + [1] * (len(charts) - 1)
        row = figure.subplots(1, len(charts), width_ratios=widths, squeeze=False)[0]
        for axes, curves in zip(row, charts, strict=True):
            handles = {}
            for line in curves.lines:
                look = line.style.matplotlib() | {"marker": "o" if line.x.size <= 20 else ""}
                (handles[line.name],) = axes.plot(line.x, line.y, markersize=3.5, **look)
                if line.band:
                    axes.fill_between(line.x, *line.band, color=line.style.colour, alpha=0.15, lw=0)
            axes.set(title=curves.title, xlabel="Step")
            if curves.is_logarithmic:
                axes.set_yscale("log", subs=(2, 5))
                axes.yaxis.set_major_formatter("{x:g}")
                axes.yaxis.set_minor_formatter("{x:g}")
            if len(handles) > 1:
                axes.legend(handles.values(), handles.keys())
        figure.savefig(buffer := io.BytesIO(), metadata={"Software": None})
    return buffer.getvalue()


def _rows(run: Run) -> list[Row]:
    if not (rows := list(read_rows(run.path / "metrics.jsonl"))):
        raise InputError(
            f"{run.path} has recorded no training steps, so it has no curves.\n"
            "To see its weather, draw a file from `pear forecast`."
        )
    return rows


def _curves(run: Run, rows: list[Row]) -> list[_Curves]:
    training, last = run.config.training, int(rows[-1]["step"])
    ends = [phase.steps.stop for phase in phases(training, max(training.steps or 0, last))]
    width, charts = -(-len(rows) // _MOST_POINTS), []
    for title, columns in _CHARTS.items():
        lines = []
        for column, name in columns.items():
            pairs = [(row["step"], row[column]) for row in rows if column in row]
            points = np.array(pairs, float).reshape(-1, 2)
            stages = np.split(points, np.searchsorted(points[:, 0], ends, side="right"))
            together = width if name == "Training" else 1
            lines += [_line(name, stage, together) for stage in stages if stage.size]
        if lines:
            charts.append(_Curves(title, lines))
    return charts


def _line(name: str, points: np.ndarray, together: int) -> Line:
    """The means of `together` steps at a time, with their range."""
    groups = np.array_split(points, -(-len(points) // together))
    steps, means = np.array([group.mean(axis=0) for group in groups]).T
    low, high = np.array([(group[:, 1].min(), group[:, 1].max()) for group in groups]).T
    return Line(name, _STYLES[name], steps, means, (low, high) if together > 1 else None)
