"""Learning to forecast: one step or a rollout, alone or as an ensemble."""

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from pear_jax.data.loader import Arrays, Indices, Randoms, Samples
from pear_jax.data.store import Store, aligned_empty
from pear_jax.data.times import Period
from pear_jax.errors import InputError
from pear_jax.forecasting.stepper import History, Keys, State, appended, folded, stepper_for
from pear_jax.runs.config import Stage
from pear_jax.runs.run import Run
from pear_jax.training.augmentation import Symmetries, rotate_samples
from pear_jax.training.losses import LOSSES, channel_losses, channel_weights, losses_of
from pear_jax.training.reversal import Reversal
from pear_jax.training.tasks.interface import Batch, Task


class ForecastTask(Task):
    """Trains a network to step the state forward.

    An example holds `states` (history, then targets) and each step's `forcings`.

    States stay in physical units until they are on the device: normalising them on the host would
    take longer than reading them.
    """

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self.stepper = stepper_for(run)
        self.history = run.config.forecast.history
        losses = losses_of(run.config.training)
        self.loss_names = set(losses)
        for name, loss in losses.items():
            if loss.ensemble and not run.config.forecast.noise:
                raise InputError(
                    f"the {name} loss needs members that differ.\nSet forecast.noise=8."
                )
        if run.config.training.reversal and "reversed" not in run.config.forecast.forcings:
            raise InputError(
                "the network cannot tell which examples training.reversal runs backwards.\n"
                "Add `reversed` to forecast.forcings, or set training.reversal=0."
            )

    def cell_blocks(self) -> int:
        config = self.run.config
        pointwise = all(LOSSES[name].pointwise for name in self.loss_names)
        if not pointwise or "rotations" in config.training.augment:
            return 1
        return config.model.cell_blocks(self.run.data.grid)

    def sequence_length(self, stage: Stage) -> int:
        return self.history + stage.rollout

    def samples(self, store: Store, period: Period, stage: Stage, training: bool) -> Samples:
        run = self.run
        sequences, dropped = self.sequences(store, period, stage)
        symmetries = Symmetries(store.grid, run.config.training.augment if training else ())
        signs = run.data.fields.mirror_signs
        reversal = Reversal(run.forcings)
        share = run.config.training.reversal if training and stage.rollout == 1 else 0

        def load(indices: Indices, randoms: Randoms) -> Arrays:
            backwards = np.array([share > 0 and random.random() < share for random in randoms])
            chosen = np.where(backwards[:, None], sequences[indices, ::-1], sequences[indices])
            states = store.read(chosen.ravel(), run.data.fields)
            states = states.reshape(*chosen.shape, *states.shape[1:])
            starts = store.times[chosen[:, self.history - 1 : -1]]
            forcings = aligned_empty((*starts.shape, run.forcings.size, store.grid.size))
            for row, random in enumerate(randoms):
                forcings[row] = run.forcings(starts[row])
                if backwards[row]:
                    reversal.apply_in_place(states[row], forcings[row])
                symmetries.apply_in_place(
                    random, (states[row], signs), (forcings[row], run.forcings.mirror_signs)
                )
            return {"states": states, "forcings": forcings}

        return Samples(store.times[sequences[:, self.history - 1]], load, dropped)

    def loss(
        self, model: nnx.Module, batch: Batch, keys: Keys, stage: Stage, training: bool
    ) -> Float[Array, "batch"]:
        recipe = self.run.config.training
        batch = batch | {"states": self.run.statistics.normalise(batch["states"])}
        if training and "rotations" in recipe.augment:
            degrees = jax.vmap(lambda key: jax.random.uniform(key, maxval=360))(keys)
            grid = self.run.data.grid
            batch = {name: rotate_samples(x, degrees, grid) for name, x in batch.items()}
        members = recipe.members if LOSSES[stage.loss or recipe.loss].ensemble else 1
        keys = jax.vmap(lambda key: jax.random.split(key, members))(keys).ravel()
        targets = batch["states"][:, self.history :]
        inputs = {
            name: jnp.repeat(x.swapaxes(0, 1), members, axis=1)
            for name, x in batch.items()
            if name != "states"
        }

        def advance(history: History, step: tuple[Array, Batch, State]) -> tuple[History, Array]:
            number, inputs, target = step
            state = self.predict(model, history, inputs, folded(keys, number), training)
            ensemble = state.reshape(-1, members, *state.shape[1:])
            return appended(history, state), self._error(ensemble, target, stage)

        history = jnp.repeat(batch["states"][:, : self.history], members, axis=0)
        steps = (jnp.arange(stage.rollout), inputs, targets.swapaxes(0, 1))
        if stage.rollout == 1:
            return advance(history, jax.tree.map(lambda x: x[0], steps))[1]
        if self.run.config.execution.rematerialise:
            kept = jax.checkpoint_policies.save_only_these_names("kept")
            advance = jax.checkpoint(advance, prevent_cse=False, policy=kept)
        return jax.lax.scan(advance, history, steps)[1].mean(axis=0)

    def predict(
        self, model: nnx.Module, history: History, inputs: Batch, keys: Keys, training: bool
    ) -> State:
        """One step. `inputs` holds that step's slice of every array but the states."""
        return self.stepper(model, history, inputs["forcings"], keys, training=training)

    def _error(
        self, members: Float[Array, "batch member channel cell"], target: State, stage: Stage
    ) -> Float[Array, "batch"]:
        config, data = self.run.config, self.run.data
        if config.forecast.increment:
            members, target = (x / self.stepper.increment_scale for x in (members, target))
        name, area_weighted = stage.loss or config.training.loss, config.training.area_weighted
        losses = channel_losses(name, members, target, data.grid, area_weighted)
        return (losses * channel_weights(data.fields, config.training)).sum(axis=-1)
