"""Reading through one variable for missing, implausible and jumping values."""

from collections import defaultdict

import numpy as np
from jaxtyping import Float, Int

from pear_jax.data.fields import channel_name
from pear_jax.data.times import format_time
from pear_jax.data.variables import VARIABLES
from pear_jax.errors import InputError
from pear_jax.ingestion.cleaning import Cleaner, implausible_range
from pear_jax.ingestion.readers.series import Series

_JUMP = 3
"""How many times the usual change it takes to count as a jump."""


def times_or_zero(series: Series) -> Int[np.ndarray, "time"]:
    return np.zeros(1, np.int64) if series.times is None else series.times


class Scan:
    """Reads a variable level by level in time order, holding the last two fields."""

    def __init__(self, group: list[Series], cleaner: Cleaner, share: float) -> None:
        self.problems: list[str] = []
        self._name, self._least, self._most = group[0].name, np.inf, -np.inf
        self._units = (
            VARIABLES[self._name].units[0].name if self._name in VARIABLES else group[0].units
        )
        members = {series.member for series in group} - {None}
        entries: dict[float | None, list[tuple[int, Series, int, int]]] = defaultdict(list)
        for series in group:
            if len(members) < 2 or series.member == group[0].member:
                for index, level in enumerate(series.levels or [None]):
                    entries[level] += [
                        (t, series, at, index) for at, t in enumerate(times_or_zero(series))
                    ]
        for level, found in entries.items():
            found.sort(key=lambda entry: (entry[0], entry[1].preliminary))
            self._scan_level(level, found[: max(round(share * len(found)), 1)], cleaner)

    def range(self) -> str:
        known = self._least <= self._most
        return (
            f"{self._least:.6g} to {self._most:.6g} {self._units or ''}".strip()
            if known
            else "none"
        )

    def _scan_level(
        self, level: float | None, entries: list[tuple[int, Series, int, int]], cleaner: Cleaner
    ) -> None:
        recent: list[np.ndarray] = []
        changes, places, last = [], [], None
        for number, (time, series, at, index) in enumerate(entries):
            if time == last:
                continue
            where = channel_name((self._name, level))
            where += "" if series.times is None else f" on {format_time(time, series.calendar)}"
            try:
                values = cleaner.read(series, at, index, where)
            except InputError as error:
                self.problems.append(str(error).replace("\n", " "))
                return
            missing = np.isnan(values)
            if (
                missing.all()
                and entries[number + 1 : number + 2]
                and entries[number + 1][0] == time
            ):
                continue  # The other `expver` holds this time.
            last = time
            if missing.any():
                self.problems.append(f"{100 * missing.mean():.3g}% of {where} is missing.")
            if not missing.all():
                self._check_range(values[~missing], where)
                changes.append(
                    [_distance(values, earlier) for earlier in (*recent, None, None)][:2]
                )
                places.append(where)
                recent = [values, *recent[:1]]
        self._check_jumps(np.array(changes), places)

    def _check_range(self, values: Float[np.ndarray, "point"], where: str) -> None:
        least, most = float(values.min()), float(values.max())
        self._least, self._most = min(self._least, least), max(self._most, most)
        if fault := implausible_range(self._name, values):
            self.problems.append(f"{where} {fault}")

    def _check_jumps(self, changes: Float[np.ndarray, "time 2"], places: list[str]) -> None:
        """A time jumps if it is far from both neighbours, while they are near each other."""
        if len(places) < 4:
            return
        steps, across = changes[1:, 0], changes[2:, 1]
        usual = np.maximum(np.median(steps), across)
        jumping = np.minimum(steps[:-1], steps[1:]) > _JUMP * np.minimum(
            usual, np.median(steps) * 2
        )
        jumping &= np.minimum(steps[:-1], steps[1:]) > across
        found = (np.flatnonzero(jumping) + 1).tolist()
        # The first and the last time have one neighbour, which must itself be calm.
        for end, own, next_ in ((0, steps[0], steps[1]), (len(places) - 1, steps[-1], steps[-2])):
            found += [end] * bool(own > 2 * _JUMP * max(np.median(steps), next_))
        self.problems += [
            f"{places[index]} jumps away from its neighbours in time." for index in found
        ]


def _distance(values: np.ndarray, other: np.ndarray | None) -> float:
    if other is None or other.shape != values.shape or np.isnan(values - other).all():
        return 0.0
    return float(np.sqrt(np.nanmean(np.square(values - other, dtype=np.float64))))
