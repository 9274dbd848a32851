"""The hybrid cycle, Algorithm 1 of HMgNO: restrict, integrate, prolong, correct and blend."""

from typing import cast

import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Float, Int

from pear_jax.errors import InputError
from pear_jax.forecasting.cores.coupling import CoupledCore
from pear_jax.forecasting.predictor import Predictor
from pear_jax.forecasting.stepper import Forcing, History, Keys, NoiseScale, State, Stepper, scaling
from pear_jax.models.hybrid import Hybrid, HybridConfig
from pear_jax.runs.run import Run

OROGRAPHY = "geopotential_at_surface"


class HybridStepper(Stepper):
    """Steps the dynamical core, and has the network correct its change."""

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        if not run.config.forecast.increment:
            raise InputError("a hybrid corrects the core's change.\nSet forecast.increment=true.")
        data, config = run.data, cast(HybridConfig, run.config.model).core
        ground = dict(zip(data.statics, run.statics, strict=True)).get(OROGRAPHY)
        source = data.store or run.path
        self.core = CoupledCore(
            config, data.grid, data.fields, data.step, ground, calendar=data.calendar, source=source
        )
        self.channels = np.array(self.core.fields.positions_in(data.fields, source))

    def __call__(
        self,
        model: nnx.Module,
        history: History,
        forcings: Forcing,
        keys: Keys | None = None,
        *,
        training: bool = False,
        noise_scale: NoiseScale = None,
        core_change: Float[Array, "batch core_channel core_cell"] | None = None,
    ) -> State:
        """The state one step after `history`. In training, no gradient passes through the core.

        `core_change` spares running the core, where its forecast is already known.
        """
        self._check_arguments(history, forcings, keys)
        hybrid, latest, statistics = cast(Hybrid, model), history[:, -1], self.run.statistics
        if core_change is None:
            coarse = self.core.restrict(statistics.denormalise(latest)[:, self.channels])
            change = self.core.traced_changes(coarse, differentiable=not training)
            # Named, so that rematerialising a rollout does not run the core a second time.
            core_change = checkpoint_name(change, "kept")
        # Channels that the core does not forecast are left to the corrector.
        physical = jnp.zeros_like(latest).at[:, self.channels].set(self.core.prolong(core_change))
        change = physical / (statistics.scale[:, None] * self.increment_scale)
        output = self.network(
            hybrid.corrector, history, forcings, keys,
            extra=[change], training=training, **scaling(noise_scale),
        )  # fmt: skip
        return latest + hybrid.blend(change, output) * self.increment_scale

    def baselines(self) -> list[Predictor]:
        return [self.core]

    def explain_failure(
        self, history: Float[np.ndarray, "batch time channel cell"], times: Int[np.ndarray, "batch"]
    ) -> None:
        for state, time in zip(self.run.statistics.denormalise(history[:, -1]), times, strict=True):
            if np.isfinite(state).all():
                self.core.checked_change(state[self.channels], time)
