"""`python -m experiments.compression`: error against ratio, for autoencoders and baselines."""

import logging
import math
import sys
import time
from collections import defaultdict
from pathlib import Path

import jax
import numpy as np
from matplotlib.ticker import LogLocator

from experiments.field_space_scoring import Series, caption, first_channel, rmse, series
from experiments.tables import markdown
from pear_jax.cli.terminal import run_command
from pear_jax.compression.codec import Codec, field_offset
from pear_jax.data.store import Store
from pear_jax.errors import unknown_name
from pear_jax.grids.harmonics import spherical_harmonics
from pear_jax.layers.multiscale import to_zoom
from pear_jax.models.field_space.transformer import FieldSpaceTransformer
from pear_jax.reports.style import FAINT, figure, number
from pear_jax.storage.outputs import staged_output
from pear_jax.training import session
from pear_jax.training.configs import load_config

MODELS = {
    "field_space": ("Field-Space transformer with overlapping maps", "field_space_small", ()),
    "field_space_plain": (
        "Field-Space transformer",
        "field_space_small",
        ("overlap=0", "steps=2000", "learning_rate=5e-3"),
    ),
    "field_space_conv": ("Field-Space convolutional", "field_space_conv_small", ()),
    "healpix_autoencoder": ("HEALPix convolutional", "healpix_autoencoder_small", ()),
}
"""Each one's label, config and changes to it. The last three are the paper's designs."""
_BASELINES = {
    "Block averaging": ":",
    "Block averaging of anomalies": (0, (1, 3)),
    "Harmonic truncation": "--",
    "Harmonic truncation of anomalies": "-.",
}

Errors = dict[str, dict[int, float]]

_log = logging.getLogger("pear_jax.experiments")


def main(
    data: Path,
    out: Path,
    train: str | None = None,
    valid: str | None = None,
    variable: str = "mean_sea_level_pressure",
    ratios: tuple[int, ...] = (16, 64, 256, 1024),
    models: tuple[str, ...] = tuple(MODELS),
    effort: float = 1.0,
    set: tuple[str, ...] = (),
) -> None:
    """Train each small autoencoder at each ratio, and score it on held-out times.

    Args:
        data: A HEALPix store.
        out: The folder for runs, errors.md and errors.png. The same command resumes.
        train: START/END of the training times.
        valid: START/END of the scored times.
        variable: What to compress.
        ratios: Cells per number of the code.
        models: Those to train.
        effort: Multiplies the steps of every run.
        set: Changes to every config, as key=value.
    """
    for name in {*models} - MODELS.keys():
        raise unknown_name("model", name, MODELS)
    store = Store.open(data)
    errors: Errors = defaultdict(dict)
    numbers: dict[int, int] = {}
    for name in models:
        label, base, own = MODELS[name]
        steps = math.ceil(effort * (load_config(base, *own).training.steps or 0))
        shared = f"variables={variable}", "valid_samples=0", f"validate_every={10**6}"
        for ratio in ratios:
            config = load_config(base, *own, *shared, f"ratio={ratio}", f"steps={steps}", *set)
            started = time.process_time()
            run = session.train(config, data, out / f"{name}_{ratio}", train=train, valid=valid)
            _log.info("%s took %.0f CPU-seconds.", run.name, time.process_time() - started)
            codec, truth = Codec(run, first_channel(run)), series(store, run, run.data.valid)
            rebuilt = np.concatenate([codec.decode(codec.encode(x[None])) for x in truth])
            errors[label][ratio] = rmse(rebuilt, truth)
            numbers[ratio] = max(codec.numbers, numbers.get(ratio, 0))
            if getattr(config.model, "overlap", 0):
                errors["The overlapping maps alone"][ratio] = _linear_error(codec, truth)
            for baseline, error in baselines(codec, truth, numbers[ratio]).items():
                errors[baseline][ratio] = error

    order = sorted(errors, key=lambda label: label in _BASELINES)
    rows = [[label, *(number(errors[label][ratio]) for ratio in ratios)] for label in order]
    header = ["Method", *(f"{ratio} ({numbers[ratio]:,} numbers)" for ratio in ratios)]
    table = f"{caption(run)}\n\n{markdown(header, rows)}"
    with staged_output(out / "errors.md", overwrite=True) as path:
        path.write_text(table, encoding="utf-8")
    _draw({label: errors[label] for label in order}, run.data.units[0], out / "errors.png")
    print(table)


def baselines(codec: Codec, truth: Series, numbers: int) -> dict[str, float]:
    """Truncation keeps the lowest degree that has at least `numbers` coefficients."""
    transform = spherical_harmonics(codec.grid, math.ceil(math.sqrt(numbers)) - 1)
    methods = {
        "Block averaging": lambda x: to_zoom(to_zoom(x, codec.zooms[-1]), codec.grid.zoom),
        "Harmonic truncation": lambda x: transform.synthesise(transform.analyse(x)),
    }
    kinds = {"": truth, " of anomalies": truth - codec.run.time_mean[0]}
    return {
        name + kind: rmse(method(x), x)
        for name, method in methods.items()
        for kind, x in kinds.items()
    }


def _linear_error(codec: Codec, truth: Series) -> float:
    """What the model does before its first step of training."""

    def project(model: FieldSpaceTransformer, x: jax.Array) -> jax.Array:
        table = jax.numpy.zeros(1, int)
        for overlap in model.overlaps:
            x = overlap.coarsen(x, table)
        for overlap in reversed(model.overlaps):
            x = overlap.refine(x, table)
        return x

    anomalies = truth - field_offset(codec.run)[0]
    projected = jax.jit(lambda model: jax.lax.map(lambda x: project(model, x[None])[0], anomalies))
    return rmse(projected(codec.run.model()), anomalies)


def _draw(errors: Errors, units: str, path: Path) -> None:
    with figure(9, 4.5) as drawing, staged_output(path, overwrite=True) as staging:
        axes = drawing.subplots()
        for label, row in errors.items():
            grey = {"color": FAINT, "linestyle": _BASELINES.get(label), "linewidth": 1}
            style = grey if label in _BASELINES else {}
            axes.loglog(list(row), list(row.values()), label=label, marker=".", **style)
        axes.minorticks_off()
        axes.set_xticks(list(row), map(str, row))
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set_major_formatter("{x:,g}")
        axes.set(xlabel="Ratio", ylabel=f"RMSE ({units})")
        drawing.legend(loc="outside right center", handlelength=4)
        drawing.savefig(staging, format="png")


if __name__ == "__main__":
    sys.exit(run_command(main, program="python -m experiments.compression"))
