import threading
from pathlib import Path

import pytest

from pear_jax.errors import InputError
from pear_jax.storage import check_output, in_order, lies_in, locate, locked


@pytest.mark.parametrize("name", ["gs", "gs:", "a/b://c", "C:/data", "run 1:2"])
def test_local_names_stay_paths(name):
    assert locate(name) == Path(name)


def test_an_unknown_scheme_is_refused_and_makes_no_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match="az://container/run is not an address"):
        check_output("az://container/run", False)
    assert not list(tmp_path.iterdir())


def test_a_place_that_cannot_be_written_is_refused_at_once(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="file/a/run cannot be written: Not a directory"):
        check_output(tmp_path / "file" / "a" / "run", False)


def test_a_shared_beginning_of_a_name_is_not_a_folder(tmp_path):
    assert lies_in(tmp_path / "a" / "b", tmp_path / "a") and lies_in(tmp_path, "/")
    assert not lies_in(tmp_path / "ab", tmp_path / "a")


def test_a_second_holder_is_refused_until_the_first_lets_go(tmp_path):
    with (
        locked(tmp_path / "lock", "busy"),
        pytest.raises(InputError, match="busy"),
        locked(tmp_path / "lock", "busy"),
    ):
        pass
    with locked(tmp_path / "lock", "busy"):
        pass


def test_calls_overlap_keep_their_order_and_stay_near_the_reader():
    together, drawn = threading.Barrier(4, timeout=20), []

    def square(number):
        together.wait()
        return number**2

    for index, result in enumerate(in_order(square, (drawn.append(n) or n for n in range(20)), 4)):
        assert result == index**2
        assert len(drawn) <= index + 5
