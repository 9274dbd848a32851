"""The compiled training and validation steps, for any mesh."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from flax import nnx
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, Float, Int, Key

from pear_jax.layers.permutation import CELL_AXIS
from pear_jax.runs.config import Stage
from pear_jax.runs.mesh import BATCH_AXIS
from pear_jax.runs.weights import Weights, assemble, weights_of
from pear_jax.training.optimisers import optimiser_at, unit_rate_optimiser
from pear_jax.training.tasks.interface import Batch, Task

_ALL_AXES = (BATCH_AXIS, CELL_AXIS)
_DETERMINISTIC = {"xla_gpu_deterministic_ops": True}
"""No atomic sums, and no kernels chosen by timing them."""


class TrainState(NamedTuple):
    """The arrays that a training step takes and gives."""

    weights: Weights
    optimiser: Any
    average: Weights
    """Empty unless the recipe keeps one."""
    constants: Weights
    """The model's arrays that are not trained."""


class StepReport(NamedTuple):
    """What a training step tells the loop."""

    loss: Float[Array, ""]
    gradient_norm: Float[Array, ""]
    stop: Bool[Array, ""]
    """Whether any host was asked to stop. It travels with the step, so all see it at once."""


class Steps:
    """The compiled `train` and `validate` steps of a task on a mesh.

    Each device differentiates its own samples and cells; only then are gradients averaged.
    """

    def __init__(self, task: Task, mesh: Mesh) -> None:
        self.task, self.mesh = task, mesh
        self.recipe, self.execution = task.run.config.training, task.run.config.execution
        self.optimiser = unit_rate_optimiser(self.recipe)
        self.template = task.run.abstract_model()
        if self.execution.rematerialise:
            self.template.set_attributes(rematerialise=True, raise_if_not_found=False)
        self.state_shapes = jax.eval_shape(self.initial_state, self.template)
        self.state_shardings = self._state_shardings()
        options = _DETERMINISTIC if self.execution.deterministic else None
        self.train = jax.jit(
            self._train,
            static_argnums=0,
            donate_argnums=1,
            out_shardings=(self.state_shardings, NamedSharding(mesh, PartitionSpec())),
            compiler_options=options,
        )
        self.validate = jax.jit(
            self._validate,
            static_argnums=0,
            out_shardings=NamedSharding(mesh, PartitionSpec()),
            compiler_options=options,
        )

    def initial_state(self, model: nnx.Module) -> TrainState:
        """The state before the first step."""
        weights = weights_of(model, nnx.Param)
        average = weights if self.recipe.average else {}
        constants = weights_of(model, nnx.Not(nnx.Param))
        return TrainState(weights, self.optimiser.init(weights), average, constants)

    def batch_spec(self, shape: tuple[int, ...]) -> PartitionSpec:
        """How a batch's array is spread: by sample, and by cell if its last axis has cells."""
        if len(shape) > 1 and shape[-1] == self.task.run.data.grid.size:
            return PartitionSpec(BATCH_AXIS, *[None] * (len(shape) - 2), CELL_AXIS)
        return PartitionSpec(BATCH_AXIS)

    @property
    def flag_sharding(self) -> NamedSharding:
        """The sharding of an array with one entry per device."""
        return NamedSharding(self.mesh, PartitionSpec(_ALL_AXES))

    def _state_shardings(self) -> TrainState:
        def sharding(shape: tuple[int, ...], spread: bool) -> NamedSharding:
            axes = [axis for axis, size in enumerate(shape) if size % self.mesh.size == 0]
            spec = [*[None] * axes[-1], _ALL_AXES] if spread and axes else []
            return NamedSharding(self.mesh, PartitionSpec(*spec))

        whole = jax.tree.map(lambda x: sharding(x.shape, False), self.state_shapes)
        spread = self.execution.shard_optimiser
        moments = jax.tree.map(lambda x: sharding(x.shape, spread), self.state_shapes.optimiser)
        return whole._replace(optimiser=moments)

    def _train(
        self,
        stage: Stage,
        state: TrainState,
        batch: Batch,
        step: Int[Array, ""],
        rate: Float[Array, ""],
        stop: Bool[Array, "device"],
    ) -> tuple[TrainState, StepReport]:
        def local(weights: Weights, constants: Weights, batch: Batch, keys: Array) -> Any:
            def mean_loss(weights: Weights, part: tuple[Batch, Array]) -> Array:
                cast = {name: self._in_compute_precision(w) for name, w in weights.items()}
                model = assemble(self.template, cast | constants)
                return self.task.loss(model, *part, stage, True).mean()

            result = _mean_over_parts(
                lambda part: jax.value_and_grad(mean_loss)(weights, part),
                (batch, keys),
                self.execution.accumulate,
            )
            return jax.lax.pmean(result, _ALL_AXES) if self.mesh.size > 1 else result

        spread = self._spread(local, batch, PartitionSpec())
        loss, gradients = spread(state.weights, state.constants, batch, self._keys(step))
        optimiser = optimiser_at(self.recipe, rate)
        updates, moments = optimiser.update(gradients, state.optimiser, state.weights, value=loss)
        weights = optax.apply_updates(state.weights, updates)
        average = state.average
        if self.recipe.average:
            # Early on the average forgets faster, or it would long remember the random start.
            decay = jnp.minimum(self.recipe.average, step / (step + 10))
            average = optax.incremental_update(weights, average, 1 - decay)
        report = StepReport(loss, optax.tree.norm(gradients), stop.any())
        return TrainState(weights, moments, average, state.constants), report

    def _validate(
        self, stage: Stage, state: TrainState, batch: Batch, number: Int[Array, ""]
    ) -> Float[Array, "batch"]:
        def local(weights: Weights, constants: Weights, batch: Batch, keys: Array) -> Array:
            model = assemble(self.template, weights | constants)
            model.eval()
            parts = _in_parts((batch, keys), self.execution.accumulate)
            return jax.lax.map(
                lambda part: self.task.loss(model, part[0], part[1], stage, False), parts
            ).ravel()

        spread = self._spread(local, batch, PartitionSpec(BATCH_AXIS))
        return spread(state.average or state.weights, state.constants, batch, self._keys(number))

    def _spread(self, local: Any, batch: Batch, result: PartitionSpec) -> Any:
        whole, specs = PartitionSpec(), {k: self.batch_spec(x.shape) for k, x in batch.items()}
        return jax.shard_map(
            local,
            mesh=self.mesh,
            in_specs=(whole, whole, specs, PartitionSpec(BATCH_AXIS)),
            out_specs=result,
            check_vma=False,
        )

    def _keys(self, step: Int[Array, ""]) -> Key[Array, "batch"]:
        key = jax.random.fold_in(jax.random.key(self.recipe.seed), step)
        return jax.random.split(key, self.recipe.batch_size)

    def _in_compute_precision(self, weight: Array) -> Array:
        return weight.astype(self.recipe.precision) if weight.dtype == jnp.float32 else weight


def _in_parts(batch: Any, parts: int) -> Any:
    return jax.tree.map(lambda x: x.reshape(parts, len(x) // parts, *x.shape[1:]), batch)


def _mean_over_parts(function: Any, batch: Any, parts: int) -> Any:
    """The mean of `function` over parts of a batch, with one part in memory at a time."""
    if parts == 1:
        return function(batch)
    split = _in_parts(batch, parts)
    zero = optax.tree.zeros_like(jax.eval_shape(function, jax.tree.map(lambda x: x[0], split)))
    total, _ = jax.lax.scan(lambda sum_, x: (optax.tree.add(sum_, function(x)), None), zero, split)
    return optax.tree.scale(1 / parts, total)
