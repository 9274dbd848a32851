"""The speed that training reports, its profiler trace, and XLA's deterministic mode."""

import dataclasses
import logging
import time

import jax
import pytest

from pear_jax.data.store import Store
from pear_jax.runs.config import Stage
from pear_jax.runs.mesh import make_mesh
from pear_jax.runs.settings import override
from pear_jax.training.metrics import read_rows
from pear_jax.training.optimisers import Phase
from pear_jax.training.session import train
from pear_jax.training.speed import Speed, Speedometer
from pear_jax.training.step import Steps
from pear_jax.training.tasks import task_for
from tests.toys import rows, tiny_config


class Clock:
    now = 0.0

    def __call__(self):
        return self.now


def test_a_stage_worked_out_by_hand():
    """A step takes 1 s and a batch 4 s, which overlap; so the devices idle for 3 s in 4."""
    clock, later = Clock(), [Phase(1, Stage(rollout=3), range(20, 25))]
    with Speedometer(Phase(0, Stage(), range(20)), later, 8, clock) as meter:

        def batches():
            for step in range(10, 15):
                if step > 10:
                    clock.now += 1
                    meter.started(None)
                    meter._end_of_step.result()
                clock.now += 3 if step > 10 else 500  # The first also waits for the compiler.
                yield step

        for step in meter.timing(batches()):
            if step > 10:
                meter.finished(step)
            if step == 12:
                with meter.paused():
                    clock.now += 6
        # Three steps took 18 s with the pause. Six are left, and then five of thrice the cost.
        assert meter.read() == Speed(14, 8 / 4, 3 / 4, 6 * (6 + 15))
        assert meter.read() is None
    assert str(Speed(1, 2, 0.75, 9000)) == "2.0 samples/s, 75% waiting for data, 2.5 h left"


@pytest.mark.slow
def test_a_slow_store_shows_in_the_log_the_run_and_a_trace(
    wave_store, tmp_path, monkeypatch, caplog
):
    changes = "depths=[0,0,0]", "valid_samples=0", "loader_threads=1", "validate_every=8"
    config = tiny_config(*changes, "steps=8", "batch_size=1", "profile_steps=2")
    read = Store.read

    def slow_read(*arguments, **options):
        time.sleep(0.1)
        return read(*arguments, **options)

    monkeypatch.setattr(Store, "read", slow_read)
    with caplog.at_level(logging.INFO, "pear_jax"):
        run = train(config, wave_store, tmp_path / "run")
    assert "samples/s" in caplog.text and "trace of steps 3 to 4" in caplog.text
    (trace,) = run.path.glob("tensorboard/plugins/profile/*/*.xplane.pb")
    assert b"_train" in trace.read_bytes()

    train(override(config, ["steps=20", "profile_steps=0"]), wave_store, run.path)
    speeds = list(read_rows(run.path / "speed.jsonl"))
    assert [row["step"] for row in speeds] == [8, 16, 20]
    assert speeds[1]["data_wait"] > 0.5 and speeds[1]["samples_per_second"] < 25
    assert speeds[1]["seconds_left"] > 0 == speeds[2]["seconds_left"]
    assert all(row.keys() == rows(run.path)[0].keys() for row in rows(run.path))


@pytest.mark.parametrize("asked", [False, True])
def test_deterministic_mode_reaches_the_compiler(asked, wave_run, monkeypatch):
    config = override(wave_run.config, {"deterministic": asked})
    task, options = task_for(dataclasses.replace(wave_run, config=config)), []
    with monkeypatch.context() as patch:
        patch.setattr(jax, "jit", lambda _, **given: options.append(given["compiler_options"]))
        Steps(task, make_mesh(config.execution, 1, 1))
    assert options == 2 * [{"xla_gpu_deterministic_ops": True} if asked else None]
    # XLA refuses an option that it does not know.
    assert jax.jit(lambda x: x + 1, compiler_options=options[0])(1) == 2
