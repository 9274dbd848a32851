"""Rank histograms: where the truth falls among the members of an ensemble."""

import numpy as np
import xarray as xr
from jaxtyping import Float

from pear_jax.verification.cases import Case, Evaluation, RunningMean


def rank_shares(
    members: Float[np.ndarray, "member cell"],
    truth: Float[np.ndarray, "cell"],
    weights: Float[np.ndarray, "cell"],
) -> Float[np.ndarray, "member+1"]:
    """The share of the area at each rank. A tie is shared among the ranks that it spans."""
    if not np.isfinite(members).all():
        return np.full(len(members) + 1, np.nan)
    lowest, highest = (members < truth).sum(axis=0), (members <= truth).sum(axis=0)
    shares, size = weights / (weights.sum() * (highest - lowest + 1)), len(members) + 2
    edges = np.bincount(lowest, shares, size) - np.bincount(highest + 1, shares, size)
    return np.cumsum(edges)[:-1].clip(min=0)


class Ranks:
    """Builds each ensemble's rank histogram, by field and lead."""

    def __init__(self, evaluation: Evaluation) -> None:
        self._evaluation = evaluation
        self._ranks = max(model.members for model in evaluation.models) + 1
        slots = (len(evaluation.models), evaluation.schedule.leads.size)
        self._shares = RunningMean(slots, (evaluation.truth.fields.size, self._ranks))

    def add(self, case: Case) -> None:
        weights = self._evaluation.truth.grid.area_weights
        for model, members in case.forecasts.items():
            if len(members) > 1:
                channels = zip(members.swapaxes(0, 1), case.truth, strict=True)
                shares = [rank_shares(values, truth, weights) for values, truth in channels]
                # A smaller ensemble has none of the highest ranks.
                beyond = (0, 0), (0, self._ranks - len(members) - 1)
                self._shares.add((model, case.lead), np.pad(shares, beyond, constant_values=np.nan))

    def sums(self) -> list[np.ndarray]:
        return self._shares.sums()

    def result(self) -> xr.Dataset:
        dims = ("model", "field", "lead_hours", "rank")
        attrs = {"long_name": "share of the globe where the truth has this rank, 1 being lowest"}
        return xr.Dataset(
            {"rank_histogram": (dims, self._shares.mean().swapaxes(1, 2), attrs)},
            {"rank": np.arange(1, self._ranks + 1)},
        )
