import pwd

import pytest

from pear_jax import InputError
from pear_jax.cache import cache_folder
from pear_jax.storage.outputs import check_output


@pytest.fixture
def homeless(monkeypatch):
    monkeypatch.delenv("HOME", raising=False)
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    monkeypatch.setattr(pwd, "getpwuid", {}.__getitem__)


def test_the_cache_follows_the_environment(monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("XDG_CACHE_HOME", "")
    assert cache_folder("kernels") == tmp_path / ".cache/pear-jax/kernels"
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "other"))
    assert cache_folder("kernels") == tmp_path / "other/pear-jax/kernels"


def test_a_user_without_a_home_gets_a_private_cache(homeless):
    root = cache_folder("kernels").parents[1]
    assert root.stat().st_mode & 0o777 == 0o700
    assert cache_folder("compiled").parents[1] == root


def test_a_user_without_a_home_can_overwrite(homeless, tmp_path):
    (tmp_path / "old").touch()
    check_output(tmp_path, overwrite=True)
    with pytest.raises(InputError, match="already exists"):
        check_output(tmp_path, overwrite=False)
