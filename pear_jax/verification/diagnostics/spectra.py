"""Power and kinetic energy by spherical harmonic degree."""

import numpy as np
import xarray as xr

from pear_jax.grids.harmonics import spherical_harmonics
from pear_jax.verification.cases import Case, Evaluation, RunningMean
from pear_jax.verification.diagnostics.balance import WIND
from pear_jax.verification.schedule import SAMPLED_STARTS


class Spectra:
    """Averages the spectra of power and kinetic energy, by lead."""

    def __init__(self, evaluation: Evaluation) -> None:
        self._evaluation, fields = evaluation, evaluation.truth.fields
        self._harmonics = spherical_harmonics(evaluation.truth.grid)
        self._wind = [fields.span(name) for name in WIND] if set(WIND) <= set(fields.upper) else []
        slots = (len(evaluation.sources), len(evaluation.schedule.detail_leads))
        self._power = RunningMean(slots, (fields.size, self._harmonics.degree + 1))
        self._energy = RunningMean(slots, (len(fields.levels), self._harmonics.degree + 1))

    def add(self, case: Case) -> None:
        for slot, state in self._evaluation.sampled_states(case).items():
            self._power.add(slot, np.asarray(self._harmonics.power(state)))
            if self._wind:
                energy = self._harmonics.kinetic_energy(*(state[span] for span in self._wind))
                self._energy.add(slot, np.asarray(energy))

    def sums(self) -> list[np.ndarray]:
        return self._power.sums() + self._energy.sums()

    def result(self) -> xr.Dataset:
        dims = ("source", "field", "detail_hours", "degree")
        attrs = {"long_name": "each degree's part of the global mean square"}
        spectra = xr.Dataset(
            {"power": (dims, self._power.mean().swapaxes(1, 2), attrs)},
            {"degree": np.arange(self._harmonics.degree + 1)},
            {"sampled_starts": SAMPLED_STARTS},
        )
        if self._wind:
            dims = ("source", "detail_hours", "wind_level", "degree")
            attrs = {"long_name": "each degree's part of the kinetic energy", "units": "m2 s-2"}
            spectra["kinetic_energy"] = (dims, self._energy.mean(), attrs)
            spectra["wind_level"] = np.array(self._evaluation.truth.fields.levels, float)
        return spectra
