import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

from pear_jax.errors import InputError
from pear_jax.grids import HealpixGrid, parse_grid
from pear_jax.layers.field_space_attention import BlockSize
from pear_jax.models.field_space import (
    DiffusionConfig,
    FieldSpaceConfig,
    FieldSpaceConvConfig,
    HealpixAutoencoderConfig,
    schedule,
)
from pear_jax.models.field_space.autoencoder import Zooms
from pear_jax.models.interface import Signature
from pear_jax.training.configs import load_config
from tests.models.building import abstract, call, randomised

SMALL = {
    "transformer": lambda ratio: FieldSpaceConfig(ratio, depth=0, overlap=9),
    "conv": lambda ratio: FieldSpaceConvConfig(ratio, widths=(16,), depth=0),
    "healpix": lambda ratio: HealpixAutoencoderConfig(ratio, widths=(16,), depth=0),
}


def signature(nside):
    return Signature(HealpixGrid(nside), 0, 2, 0, 2, 0)


@pytest.mark.parametrize(
    ("ratio", "true_ratio"), [(16, 15.75), (64, 60.2), (256, 204.8), (1024, 963.8)]
)
def test_the_papers_levels_at_zoom_8(ratio, true_ratio):
    zooms = Zooms.of(HealpixGrid(256), ratio)
    assert zooms.inputs == (1 if ratio == 1024 else 3, 6, 7, 8)
    assert 4**8 / sum(4**zoom for zoom in zooms.stored()) == pytest.approx(true_ratio, abs=0.05)


@pytest.mark.parametrize("name", SMALL)
@pytest.mark.parametrize(("nside", "ratio"), [(4, 16), (16, 64), (64, 256), (32, 1024)])
def test_codes_have_the_promised_size(name, nside, ratio):
    config = SMALL[name](ratio)
    x, channels = jax.ShapeDtypeStruct((3, 12 * nside**2), "f4"), np.array([0, 1, 0])

    def both(model, x):
        code = model.encode(x, channels)
        return code, model.decode(code, channels)

    code, rebuilt = jax.eval_shape(both, abstract(config, signature(nside)), x)
    assert rebuilt.shape == x.shape
    assert code[max(code)].shape == (3, x.shape[1] // ratio)
    assert tuple(code) == Zooms.of(HealpixGrid(nside), ratio).stored(config.base_level)


@pytest.mark.parametrize(
    "config",
    [
        FieldSpaceConfig(depth=0),
        FieldSpaceConvConfig(widths=(16,), depth=0, shortcut=True),
        HealpixAutoencoderConfig(widths=(16,), depth=0, shortcut=True),
    ],
)
def test_without_weights_a_model_averages_blocks(config):
    model = jax.tree.map(lambda w: np.zeros(w.shape, w.dtype), abstract(config, signature(8)))
    x = np.random.default_rng(0).normal(size=(2, 768)).astype("f4")
    blocks = x.reshape(2, -1, 16).mean(axis=-1).repeat(16, axis=-1)
    np.testing.assert_allclose(call(model, x, np.arange(2)), blocks, atol=1e-5)


def test_the_papers_transformer_has_two_blocks_at_each_place():
    model = abstract(load_config("field_space").model, signature(256))
    widths = [[b.mlp_gate.shape[0] for b in s.blocks] for s in (*model.encoder, *model.decoder)]
    assert widths == [[n, n] for n in (1345, 321, 65, 65, 321, 1345)]
    assert model.grid.table.shape == (768, 64)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Zooms.of(HealpixGrid(16), 1024), "nside 32 or more"),
        (lambda: Zooms.of(parse_grid("32x64"), 16), "work on HEALPix"),
        (lambda: load_config("field_space_small", "ratio=32"), "256"),
        (lambda: load_config("field_space_small", "width=20"), "multiple of 16"),
        (lambda: load_config("field_space_conv", "widths=12"), "multiples of 8"),
        (lambda: load_config("diffusion", "window=2"), "3 or more"),
    ],
)
def test_impossible_settings_are_refused(build, message):
    with pytest.raises(InputError, match=message):
        build()


def test_the_schedule_is_the_cosine():
    signal, noise = map(np.asarray, schedule.amplitudes(np.arange(1001)))
    np.testing.assert_allclose(signal**2 + noise**2, 1, atol=1e-6)
    assert (signal[0], noise[0]) == (1, 0) and signal[-1] < 1e-4
    assert signal[500] == pytest.approx(np.cos(np.pi / 2 * 0.508 / 1.008), abs=1e-3)


def test_ddim_recovers_the_sample_from_the_true_velocity():
    clean, noise = np.random.default_rng(0).normal(size=(2, 50)).astype("f4")
    start = schedule.noised(clean, noise, 1000)[0]
    found = schedule.ddim(lambda x, step: schedule.noised(clean, noise, step)[1], start)
    np.testing.assert_allclose(found, clean, atol=1e-4)


def test_ddim_samples_a_known_mixture():
    """Two Gaussians, for which the best velocity is known in closed form."""
    weights, means, deviation = np.array([0.3, 0.7]), np.array([-2.0, 1.0]), 0.4

    def velocity(x, step):
        signal, noise = schedule.amplitudes(step)
        variance, offsets = (signal * deviation) ** 2 + noise**2, x[:, None] - signal * means
        shares = jax.nn.softmax(jnp.log(weights) - offsets**2 / (2 * variance))
        clean = means + signal * deviation**2 * offsets / variance
        return (shares * (signal * noise * offsets / variance - noise * clean)).sum(axis=-1)

    samples = np.asarray(schedule.ddim(velocity, jax.random.normal(jax.random.key(0), (20_000,))))
    for part, weight, mean in zip((samples < -0.5, samples >= -0.5), weights, means, strict=True):
        assert part.mean() == pytest.approx(weight, abs=0.015)
        assert samples[part].mean() == pytest.approx(mean, abs=0.02)
        assert samples[part].std() == pytest.approx(deviation, rel=0.06)


def test_the_denoiser_hears_every_input():
    config = DiffusionConfig(ratio=16, blocks=BlockSize(16, 16), depth=1, window=3)
    # Larger weights would saturate the softmax, which hides most tokens.
    model = jax.tree.map(lambda w: w / 2, randomised(abstract(config, signature(8))))
    random = np.random.default_rng(0)
    x, phases = random.normal(size=(1, 2, 3, 60)).astype("f4"), np.zeros((1, 3, 4), "f4")
    step, fresh, other = np.array([500]), np.array([0]), x.copy()
    other[0, 0, 0, -1] += 1
    first = call(model, x, step, phases, fresh)
    for inputs in (
        (step + 1, phases, fresh),
        (step, phases + 0.1, fresh),
        (step, phases, fresh + 1),
    ):
        assert np.abs(call(model, x, *inputs) - first).mean() > 1e-4
    change = np.abs(call(model, other, step, phases, fresh) - first)[0]
    assert min(change[1, 0, -1], change[0, 2, -1], change[0, 0, 12]) > 1e-6


def test_standardising_codes_inverts():
    model = DiffusionConfig(ratio=16, depth=0).build(signature(8), nnx.Rngs(0))
    codes = np.random.default_rng(0).normal(3, 2, size=(2, 200, 60)).astype("f4")
    model.fit_scaling(codes)
    standard = np.asarray(model.standardise(codes[None]))
    np.testing.assert_allclose(standard.mean(axis=2), 0, atol=1e-4)
    np.testing.assert_allclose(standard.std(axis=2), 1, atol=1e-4)
    np.testing.assert_allclose(model.restore(standard)[0], codes, atol=1e-4)
