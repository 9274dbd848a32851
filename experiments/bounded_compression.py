"""`python -m experiments.bounded_compression`: ratio against error, beside SZ3, SPERR and ZFP."""

import math
import sys
import tempfile
import time
from pathlib import Path
from typing import cast

import numpy as np

import pear_jax
from experiments import rival_compressors as rivals
from experiments.rival_compressors import Outcome
from experiments.tables import markdown
from pear_jax.cli.terminal import run_command
from pear_jax.compression.codec import Codec
from pear_jax.compression.predictive.channels import Target, decode_group, encode_group
from pear_jax.compression.predictive.geometry import geometry
from pear_jax.compression.targets import allowances, channel_targets, chosen_fields
from pear_jax.data.store import Store
from pear_jax.data.times import Period
from pear_jax.errors import InputError
from pear_jax.grids import HealpixGrid
from pear_jax.layers.multiscale import cells_at
from pear_jax.runs.run import Run
from pear_jax.wording import in_bytes

_CODE_ERRORS = 0.003, 0.01, 0.03
"""In the code's own units, which are those of the scaled field."""


def main(
    data: Path,
    period: str | None = None,
    max_error: tuple[str, ...] = (),
    rmse: tuple[str, ...] = (),
    run: Path | None = None,
    codes: bool = False,
    compare: tuple[str, ...] = rivals.RIVALS,
) -> None:
    """Compress a store at each error, restore it, and print ratios, errors and rates.

    Args:
        data: A HEALPix store without missing values.
        period: START/END of the times to compress.
        max_error: Bounds, each tried alone: msl=50 for one variable, or 0.01 for all.
        rmse: RMSEs, likewise.
        run: Also compress with this run's mean state.
        codes: Also try the codes of the run's autoencoder, on each single field that it knows.
        compare: The other compressors.
    """
    if not (max_error or rmse) or not set(compare) <= set(rivals.RIVALS):
        raise InputError("name errors, and only known rivals.\nPass --max-error 0.01, for one.")
    store, opened = Store.open(data), run and Run.open(run)
    started = time.perf_counter()
    geometry(cast(HealpixGrid, store.grid))
    print(f"Building the stencils, once in a process, took {time.perf_counter() - started:.2f} s.")
    if run:
        size = sum(path.stat().st_size for path in run.rglob("*") if path.is_file())
        print(f"The run takes {in_bytes(size)}, which is in no ratio.")
    for flag, words in (("max_error", max_error), ("rmse", rmse)):
        for word in words:
            case = _Case(store, period, flag, word)
            rows = {"pear-jax": case.ours(None)}
            if opened and set(case.fields.channels) <= set(opened.data.fields.channels):
                rows["pear-jax with the run's mean"] = case.ours(opened)
                if codes and case.fields.size == 1:
                    rows |= case.with_codes(opened, rows["pear-jax with the run's mean"])
            rows |= dict(map(case.rival, compare))
            print(f"\n{case.table(rows)}", flush=True)


class _Case:
    """One error to keep, for one variable or all."""

    def __init__(self, store: Store, period: str | None, flag: str, word: str) -> None:
        self.store, self.period, self.flag, self.word = store, period, flag, word
        self.grid, asked = cast(HealpixGrid, store.grid), allowances(word, flag, store)
        name = asked[0].variable
        self.fields = chosen_fields([name], store) if name else store.fields
        indices = np.arange(store.times.size)
        if period:
            indices = indices[Period.parse(period, store.calendar).contains(store.times)]
        self.truth = store.read(indices, self.fields)
        targets = channel_targets(asked, (), store, self.fields, indices)
        self.allowed = np.array([target.max_error for target in targets], np.float32)[:, None]

    def ours(self, run: Run | None) -> Outcome:
        """From the store to a file and to a new store, whose errors are measured here."""
        with tempfile.TemporaryDirectory() as folder:
            file, restored = Path(folder, "file.pfs"), Path(folder, "restored.zarr")
            options = {self.flag: self.word, "variables": self.fields.variables}
            started = time.perf_counter()
            pear_jax.compress(run, self.store, file, period=self.period, **options)  # type: ignore[arg-type]
            written = time.perf_counter()
            pear_jax.decompress(run, file, restored)
            seconds = written - started, time.perf_counter() - written
            states = Store.open(restored).read(range(len(self.truth)))
            return Outcome(file.stat().st_size, *self._errors(states), *seconds)

    def rival(self, name: str) -> tuple[str, Outcome]:
        """Each variable gets the layout that suits it best."""
        layouts, outcomes, levels = [], [], []
        for variable in self.fields.variables:
            span = self.fields.span(variable)
            x = self.truth[:, span]
            x = ((x - x.mean(axis=(0, 2), keepdims=True)) / self.allowed[span]).swapaxes(0, 1)
            layouts.append(rivals.best_layout(name, x))
            search = rivals.within_rmse if self.flag == "rmse" else rivals.within_bound
            outcomes.append(search(name, layouts[-1].block(x)))
            levels.append(len(x))
        sizes, errors, largest, writing, reading = np.array(outcomes).T
        error = math.sqrt(np.average(errors**2, weights=levels))
        total = Outcome(int(sizes.sum()), error, largest.max(), writing.sum(), reading.sum())
        return f"{name}, {layouts[0]}" if len(layouts) == 1 else name, total

    def with_codes(self, run: Run, plain: Outcome) -> dict[str, Outcome]:
        """The autoencoder's codes, compressed, and then the field with their help in two ways.

        Its floating-point output could not feed a portable decoder, so these sizes flatter it.
        """
        codec, length = Codec(run, self.fields), len(self.truth)
        mean = run.time_mean[self.fields.positions_in(run.data.fields, run.path)[0]]
        allowed = float(self.allowed[0, 0])
        target = Target(**{self.flag: allowed})
        overhead = plain.size - len(encode_group(self.grid, self.truth, [target], [mean])[0])
        code = np.stack([codec.encode(state) for state in self.truth])
        levels = np.split(code, np.cumsum([*map(cells_at, codec.zooms)])[:-1], axis=-1)
        found: dict[str, list[Outcome]] = {"as a first guess": [], "as a predictor": []}
        for code_error in _CODE_ERRORS:
            size, stored = overhead, []
            for zoom, level in zip(codec.zooms, levels, strict=True):
                grid = HealpixGrid(2**zoom)
                records, _ = encode_group(grid, level, [Target(rmse=code_error)], [None])
                size += len(records)
                stored.append(decode_group(grid, records, length, [None]))
            guess = np.stack([codec.decode(one) for one in np.concatenate(stored, axis=-1)])
            guess, fine = guess.astype(np.float32), Target(allowed / 16)
            rest = encode_group(self.grid, self.truth - guess, [target], [None])
            pair = np.concatenate([guess, self.truth], axis=1)
            both = encode_group(self.grid, pair, [fine, target], [None, mean])
            free = len(encode_group(self.grid, guess, [fine], [None])[0])
            for way, (records, errors), spared in zip(found, (rest, both), (0, free), strict=True):
                squares, largest, count = errors[:, -1]
                kept = math.sqrt(squares / count) / allowed, largest / allowed
                found[way].append(Outcome(size + len(records) - spared, *kept, math.nan, math.nan))
        return {f"with the autoencoder's codes {way}": min(tried) for way, tried in found.items()}

    def table(self, outcomes: dict[str, Outcome]) -> str:
        single = self.fields.size == 1
        unit = self.allowed[0, 0] if single else 1
        rows = [
            [
                name,
                f"{self.truth.nbytes / one.size:.1f}",
                *(f"{error * unit:.3g}" for error in (one.rmse, one.largest)),
                *(f"{self.truth.size / s / 1e6:.2f}".replace("nan", "") for s in one[3:]),
            ]
            for name, one in outcomes.items()
        ]
        units = self.store.units(self.fields.variables[0]) if single else "allowed errors"
        mark = " simulated" if self.store.simulated else ""
        return (
            f"--{self.flag.replace('_', '-')} {self.word}, on {len(self.truth)}{mark} times. "
            f"Errors are in {units}, and rates in millions of values a second.\n\n"
            + markdown(["Method", "Ratio", "RMSE", "Largest", "Writing", "Reading"], rows)
        )

    def _errors(self, states: np.ndarray) -> tuple[float, float]:
        errors = np.abs(states - self.truth) / self.allowed
        return math.sqrt(np.square(errors).mean(dtype=float)), float(errors.max())


if __name__ == "__main__":
    sys.exit(run_command(main, program="python -m experiments.bounded_compression"))
