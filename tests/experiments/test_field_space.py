import healpy
import numpy as np
import pytest

from experiments import compression, generated_fields, super_resolution
from experiments.generated_fields import Measures
from pear_jax.errors import InputError
from tests.compression.conftest import smooth_store  # noqa: F401

REAL = Measures(variance=100, spectrum=np.ones(16), autocorrelation=0.7)


def table(text):
    rows = [line.strip("| ").split(" | ") for line in text.splitlines() if line.startswith("|")]
    return {name: [float(cell.replace(",", "")) for cell in cells] for name, *cells in rows[2:]}


@pytest.mark.parametrize(
    ("made", "copying", "missed"),
    [
        (Measures(120, np.full(16, 0.7), 0.62), 0.6, []),
        (Measures(79, np.ones(16), 0.7), 0.6, ["Variance"]),
        (Measures(100, np.repeat([1, 1.6, 9, 9], 4), 0.7), 0.6, ["Power in degrees 4 to 7"]),
        (Measures(100, np.ones(16), 0.81), 0.6, ["One-step autocorrelation"]),
        (REAL, 1.0, ["Highest correlation with a training time (real: held-out times)"]),
    ],
)
def test_each_margin_can_be_missed(made, copying, missed):
    rows = generated_fields.checks(REAL, made, 8, copying, 0.5)
    assert [row[0] for row in rows if row[-1] == "no"] == missed


def test_one_scaled_copy_among_new_fields_is_found():
    training, new = np.random.default_rng(0).normal(size=(2, 20, 768))
    assert generated_fields.likeness(new, training) < 0.2
    new[7] = 3 * training[11]
    assert generated_fields.likeness(new, training) == pytest.approx(1)


def test_an_unknown_autoencoder_is_refused(tmp_path):
    with pytest.raises(InputError, match="field_space_conv"):
        compression.main(tmp_path, tmp_path / "out", models=("conv",))


@pytest.mark.slow
def test_the_tables_baselines_agree_with_healpy(smooth_store, tmp_path, capsys):  # noqa: F811
    quick = "depth=0", "overlap=21", "overlap_rounds=3", "augment=mirror", "optimiser=adamw"
    flags = {"ratios": (16,), "models": ("field_space",), "effort": 0.1, "set": quick}
    compression.main(smooth_store.path, tmp_path, **flags)
    errors = table(capsys.readouterr().out)
    assert errors == table((tmp_path / "errors.md").read_text(encoding="utf-8"))

    truth = smooth_store.read(range(180, 200))[:, 0].astype(float) - 1e5
    rings = healpy.reorder(truth, n2r=True)

    def error(method):
        return pytest.approx(np.sqrt(np.mean([(method(x) - x) ** 2 for x in rings])), rel=0.02)

    # The code and its base hold 48 + 12 numbers, which degree 7 is the first to reach.
    truncated = error(lambda x: healpy.alm2map(healpy.map2alm(x, 7, pol=False), 8))
    assert errors["Harmonic truncation"] == [truncated]
    assert errors["Block averaging"] == [error(lambda x: healpy.ud_grade(healpy.ud_grade(x, 2), 8))]
    assert errors[compression.MODELS["field_space"][0]][0] < errors["Block averaging"][0] / 2

    super_resolution.main(tmp_path / "field_space_16", smooth_store.path)
    places = healpy.pix2ang(8, np.arange(768))
    interpolated = error(lambda x: healpy.get_interp_val(healpy.ud_grade(x, 4), *places))
    assert table(capsys.readouterr().out)["Bilinear"][0] == interpolated
