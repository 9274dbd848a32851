import healpy
import pytest

from experiments import bounded_compression, rival_compressors
from pear_jax.grids import HealpixGrid
from tests.compression.conftest import autoencoder, smooth_store  # noqa: F401


def test_the_rivals_strips_hold_every_cell_beside_its_neighbours():
    strips = rival_compressors._strips(HealpixGrid(4))
    assert sorted(strips.ravel()) == list(range(192))
    neighbours = healpy.get_all_neighbours(4, strips[:, :-1].ravel(), nest=True)
    assert (neighbours == strips[:, 1:].ravel()).any(axis=0).all()


@pytest.mark.slow
def test_every_method_is_held_to_the_same_error(autoencoder, smooth_store, capsys):  # noqa: F811
    days = "1970-07-01/1970-07-09"
    bounded_compression.main(
        smooth_store.path, days, ("0.05",), ("msl=70",), autoencoder.path, True
    )
    bounded, average = (
        [line.split("|")[2:5] for line in table.splitlines() if line.startswith("|")][2:]
        for table in capsys.readouterr().out.split("\n--")[1:]
    )
    assert (len(bounded), len(average)) == (5, 7)
    assert all(0.3 < float(largest) <= 1 for _, _, largest in bounded)
    assert all(30 < float(rmse) <= 70 for _, rmse, _ in average)
