"""Scores by model, field, lead and region, with their intervals."""

import math
from collections import defaultdict
from collections.abc import Mapping

import numpy as np
import xarray as xr
from jaxtyping import Float

from pear_jax.data.times import format_duration, usual_step
from pear_jax.verification.baselines.calendar_means import CalendarMeans
from pear_jax.verification.baselines.climatology import Climatology
from pear_jax.verification.cases import Case, Evaluation
from pear_jax.verification.scores.bootstrap import CONFIDENCE, block_resamples, margin
from pear_jax.verification.scores.metrics import (
    CORRELATIONS,
    ENSEMBLE_METRICS,
    METRICS,
    STATISTICS,
    Target,
    metrics_from,
)

_BINS = 32
"""Consecutive starts are summed in at most this many bins, which is all that resampling needs."""
_RESAMPLES = 400
_COMPARED = ("rmse", "acc", "crps")
_SQUARED_ERROR = STATISTICS.index("squared_error")


class Scores:
    """Sums each forecast's statistics, and turns the sums into scores with intervals.

    `regions` maps names to weights, the globe first; `block` is in seconds.
    """

    def __init__(
        self,
        evaluation: Evaluation,
        climatology: Climatology | CalendarMeans,
        regions: Mapping[str, Float[np.ndarray, "cell"]],
        block: int,
        seed: int,
        mean_acc: bool = False,
    ) -> None:
        self._evaluation, self._climatology, self._regions = evaluation, climatology, regions
        self._block, self._seed = block, seed
        models, starts, leads = (
            evaluation.models,
            evaluation.schedule.starts,
            evaluation.schedule.leads,
        )
        self._weights = np.stack(list(regions.values())).astype(np.float32).T
        self._members = np.array([model.members for model in models])
        self._names = [m for m in METRICS if m not in ENSEMBLE_METRICS or self._members.max() > 1]
        if not mean_acc:
            self._names.remove("mean_acc")

        bins, channels = min(_BINS, starts.size), evaluation.truth.fields.size
        self._bin_of = np.arange(starts.size) * bins // starts.size
        self._bins_in_block = math.ceil(
            block * bins / (starts.size * (usual_step(starts) or block))
        )
        self._counts = np.zeros((leads.size, bins), int)
        self._sums = np.zeros(
            (leads.size, bins, len(STATISTICS), len(models), channels, len(regions))
        )
        self._nonfinite = np.zeros((len(models), channels, leads.size), np.int32)
        self._made = np.stack(
            [np.outer(each.forecast_channels, leads % each.predictor.step == 0) for each in models]
        )

    def add(self, case: Case) -> None:
        target = Target(case.truth, self._climatology.at(case.time), self._weights)
        slot = (case.lead, self._bin_of[case.start])
        self._counts[slot] += 1
        for index, members in case.forecasts.items():
            statistics = target.statistics(members, self._evaluation.models[index].predictor.paired)
            broken = ~np.isfinite(statistics[_SQUARED_ERROR, :, 0])
            # One such forecast makes the score NaN; leaving it out would reward the failure.
            statistics[:, broken] = np.nan
            self._sums[slot][:, index] += statistics
            self._nonfinite[index, :, case.lead] += broken

    def sums(self) -> list[np.ndarray]:
        return [self._sums, self._counts, self._nonfinite]

    def result(self) -> xr.Dataset:
        by_lead = defaultdict(list)
        for lead in range(len(self._counts)):
            for name, values in self._at_lead(lead).items():
                by_lead[name].append(values)

        dims = ("model", "field", "lead_hours")
        counts = (self._made * self._counts.sum(axis=1)).astype(np.int32)
        scores = xr.Dataset(
            {
                "count": (dims, counts, {"long_name": "forecasts scored"}),
                "nonfinite": (dims, self._made * self._nonfinite, {"long_name": "of which failed"}),
            },
            {
                "region": list(self._regions),
                "reference": [model.name for model in self._evaluation.models],
            },
            {"confidence": CONFIDENCE, "block": format_duration(self._block)},
        )
        for name, stacked in by_lead.items():
            leading = ("model", "reference") if "_difference" in name else ("model",)
            attrs = {"long_name": METRICS[name]} if name in METRICS else {}
            scores[name] = ((*leading, *dims[1:], "region"), np.stack(stacked, axis=-2), attrs)
        return scores

    def _at_lead(self, lead: int) -> dict[str, np.ndarray]:
        """Scores, and differences between models, each with its bounds."""
        used = np.flatnonzero(self._counts[lead])
        generator = np.random.default_rng([self._seed, lead])
        draws = block_resamples(used.size, self._bins_in_block, _RESAMPLES, generator)
        # The first row is the sample itself. All models share the draws, which pairs them.
        draws = np.vstack([np.ones(used.size), draws])
        draws /= (draws @ self._counts[lead, used])[:, None]
        sums = np.where(self._made[:, :, lead, None], self._sums[lead, used], np.nan)
        means = dict(zip(STATISTICS, np.tensordot(draws, sums, axes=1).swapaxes(0, 1), strict=True))
        metrics = metrics_from(means, self._members[:, None, None])

        found: dict[str, np.ndarray] = {}
        blocks = used.size / self._bins_in_block
        for name in self._names:
            values = metrics[name]
            lowest = -np.inf if name == "bias" else 0
            limits = (-1, 1) if name in CORRELATIONS else (lowest, np.inf)
            found |= _bounded(name, values, blocks, limits)
            if name in _COMPARED:
                found |= _bounded(
                    f"{name}_difference", values[:, :, None] - values[:, None], blocks
                )
        return found


def _bounded(
    name: str,
    values: Float[np.ndarray, "1+resample *rest"],
    blocks: float,
    limits: tuple[float, float] = (-np.inf, np.inf),
) -> dict[str, np.ndarray]:
    value, width = values[0].copy(), margin(values[1:], blocks)
    lower, upper = np.clip([value - width, value + width], *limits)
    return {name: value, f"{name}_lower": lower, f"{name}_upper": upper}
