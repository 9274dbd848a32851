import jax
import jax.numpy as jnp
import pytest

from pear_jax.cli.main import main
from pear_jax.errors import InputError
from pear_jax.runs.program_cost import Collective, collectives, matrix_flops
from pear_jax.runs.settings import to_toml
from pear_jax.training.plan import plan
from tests.toys import RICH, tiny_config

PROGRAM = """
%body (p: f32[8]) -> f32[8] {
  %start = (bf16[4,8]{1,0}, bf16[4,8]{1,0}) collective-permute-start(%p)
  %done = bf16[4,8]{1,0:T(8,128)} collective-permute-done(%start)
}

%until (p: f32[8]) -> pred[] {
  %bound = s32[] constant(6)
}

ENTRY %main (p: f32[8]) -> f32[8] {
  %loop = f32[8]{0} while(%p), condition=%until, body=%body
  %sum = (f32[10,3]{1,0}, /*index=1*/f32[]) all-reduce(%a, %b), to_apply=%add
}
"""


def test_exchanges_count_once_for_each_turn_of_a_loop():
    assert collectives(PROGRAM) == [
        Collective("collective-permute", 4 * 8 * 2, 6),
        Collective("all-reduce", 31 * 4, 1),
    ]


def test_flops_count_products_and_convolutions_in_loops():
    def function(x, image):
        x = jax.lax.scan(lambda y, _: (y @ jnp.ones((5, 5)), None), x, length=7)[0]
        return x, jax.lax.conv(image, jnp.ones((4, 2, 3, 3)), (1, 1), "SAME")

    program = jax.make_jaxpr(function)(jnp.ones((3, 5)), jnp.ones((1, 2, 6, 6)))
    assert matrix_flops(program.jaxpr) == 7 * 2 * 3 * 5 * 5 + 2 * (4 * 6 * 6) * (2 * 3 * 3)


@pytest.mark.slow
def test_a_plan_agrees_with_the_run_that_it_describes(wave_run, wave_store):
    found = plan(tiny_config(*RICH), wave_store)
    weights = wave_run.checkpoints.read_weights("latest").values()
    assert found.parameters == sum(weight.size for weight in weights)
    # Weights, their average and two moments; then four samples of three states.
    least = 4 * 4 * found.parameters + 4 * (4 * 3 * 3 * 768)
    assert least < found.resident_bytes < 2 * least
    assert found.exchanges == []


def test_the_command_plans_for_69_fields_without_a_store(tmp_path, capsys):
    (tmp_path / "tiny.toml").write_text(to_toml(tiny_config("depths=[1,0,0]")))
    assert main(["plan", "--config", str(tmp_path / "tiny.toml"), "--batch-size", "1"]) == 0
    text = capsys.readouterr().out
    for part in (
        "69 fields on HEALPix nside 8",
        "GFLOP",
        "at least",
        "memory per",
        "Compiled, not run",
    ):
        assert part in text


def test_the_length_counts_epochs_of_the_period_and_each_stages_cost(wave_store):
    stages = "stages=[{share=3},{share=1,rollout=2}]"
    config = tiny_config("depths=[0,0,0]", "steps=none", "epochs=8", "batch_size=2", stages)
    found = plan(config, wave_store, train="2020-01-01/2020-01-04")
    assert (found.steps, found.rollout) == (8 * 15 // 2, 2)  # 16 times make 15 pairs.
    # The first step of a rollout needs no gradient of its input, so it is under half of two.
    assert 15 * found.flops + 45 * found.flops / 3 < found.run_flops < (15 + 45 / 2) * found.flops
    assert 1e8 < found.peak_flops < 1e14
    assert 3600 * found.least_hours * found.peak_flops == pytest.approx(found.run_flops)
    with pytest.raises(InputError, match="Pass --data"):
        plan(config, train="2020")


def test_a_mistyped_topology_is_refused():
    with pytest.raises(InputError, match="like v5e:2x2"):
        plan(tiny_config(), topology="v5e-16")
