"""Diagnostics that follow a forecast through time: global means, and values at points."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from pear_jax.verification.cases import Case, Evaluation, RunningMean
from pear_jax.verification.places import Point


class Drift:
    """Averages the change of each global mean since the start."""

    def __init__(self, evaluation: Evaluation) -> None:
        self._evaluation, grid = evaluation, evaluation.truth.grid
        self._weights = (grid.area_weights / grid.size).astype(np.float32)
        slots = (len(evaluation.sources), evaluation.schedule.leads.size)
        self._drift = RunningMean(slots, (evaluation.truth.fields.size,))

    def add(self, case: Case) -> None:
        for source, state in self._evaluation.states(case).items():
            # Subtracting first keeps a drift of a pascal clear of the rounding of 100,000 Pa.
            self._drift.add((source, case.lead), (state - case.initial) @ self._weights)

    def sums(self) -> list[np.ndarray]:
        return self._drift.sums()

    def result(self) -> xr.Dataset:
        attrs = {"long_name": "change of the global mean since the start, averaged over starts"}
        dims = ("source", "field", "lead_hours")
        return xr.Dataset({"drift": (dims, self._drift.mean().swapaxes(1, 2), attrs)})


class PointSeries:
    """Keeps the example forecast's values in the cell nearest to each point."""

    def __init__(self, evaluation: Evaluation, points: Sequence[Point]) -> None:
        self._evaluation, self._points = evaluation, points
        self._cells = [point.nearest_cell(evaluation.truth.grid) for point in points]
        slots = (len(evaluation.sources), evaluation.schedule.leads.size)
        self._values = RunningMean(slots, (evaluation.truth.fields.size, len(points)))

    def add(self, case: Case) -> None:
        if case.start == self._evaluation.schedule.example:
            for source, state in self._evaluation.states(case).items():
                self._values.add((source, case.lead), state[:, self._cells])

    def sums(self) -> list[np.ndarray]:
        return self._values.sums()

    def result(self) -> xr.Dataset:
        grid = self._evaluation.truth.grid
        attrs = {"long_name": "value in the nearest cell, from the example start"}
        dims = ("source", "field", "lead_hours", "point")
        return xr.Dataset(
            {"point_series": (dims, self._values.mean().swapaxes(1, 2), attrs)},
            {
                "point": [point.name for point in self._points],
                "point_latitude": ("point", grid.cell_latitudes[self._cells]),
                "point_longitude": ("point", grid.cell_longitudes[self._cells]),
            },
        )
