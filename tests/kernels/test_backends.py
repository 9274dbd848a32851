"""Choosing a back end, building the C++ one, and doing without it."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import pytest

from pear_jax.errors import InputError
from pear_jax.kernels import describe_backend, use_backend
from pear_jax.kernels.cpu import library
from tests.kernels.cases import CASES, assert_close, attention_case, with_gradients


@pytest.fixture
def unbuilt(tmp_path, monkeypatch):
    """As on first use, with a one-line source that stands in for the kernels."""
    (tmp_path / "kernels.cc").write_text(
        'extern "C" [[gnu::visibility("default")]] int one() { return 1; }'
    )
    monkeypatch.setattr(library, "SOURCES", tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.delenv("PEAR_KERNELS", raising=False)
    library.load_kernels.cache_clear()
    yield tmp_path
    library.load_kernels.cache_clear()


@pytest.fixture(scope="module")
def compiler():
    if not library.load_kernels():
        pytest.skip("no C++ compiler")


def test_the_environment_chooses_unless_the_caller_does(monkeypatch):
    monkeypatch.setenv("PEAR_KERNELS", "einsum")
    assert describe_backend() == "einsum"
    with use_backend("pallas"):
        assert describe_backend().startswith("Pallas")
    monkeypatch.setenv("PEAR_KERNELS", "fast")
    with pytest.raises(InputError, match=r"PEAR_KERNELS.*'fast'.*\n.*einsum"):
        describe_backend()


@pytest.mark.parametrize("command", ["", "no-such-compiler", "/bin/false", "'unclosed"])
def test_without_a_compiler_it_says_so_once_and_falls_back(command, unbuilt, monkeypatch, caplog):
    monkeypatch.setenv("PATH", str(unbuilt))
    monkeypatch.setenv("CXX", command)
    function, operands = attention_case()
    assert "ffi_call" not in str(jax.make_jaxpr(function)(*operands))
    assert describe_backend() == "einsum"
    assert caplog.text.count("Falling back to plain JAX") == 1


def test_a_build_is_kept_and_a_damaged_one_is_replaced(compiler, unbuilt, monkeypatch):
    folder = unbuilt / "cache" / "pear-jax" / "kernels"
    folder.mkdir(parents=True)
    (folder / f"{library._fingerprint(list(library.FLAGS))}.so").write_text("half a file")
    assert library._open("128-bit").one() == 1
    assert len(list(folder.iterdir())) == 1
    monkeypatch.setenv("CXX", "no-such-compiler")
    assert library._open("128-bit").one() == 1
    (unbuilt / "changed.h").write_text("// A new version needs a new build.")
    with pytest.raises(OSError, match="no-such-compiler"):
        library._open("128-bit")


def test_a_cache_that_cannot_be_written_does_no_harm(compiler, unbuilt):
    (unbuilt / "cache").write_text("a file, where a folder should be")
    assert library._open("128-bit").one() == 1


@pytest.mark.slow
@pytest.mark.parametrize("lanes", [4, 16])
def test_other_processors_vector_widths_match_the_definition(compiler, lanes, tmp_path):
    """The code for NEON's and AVX-512's widths, in whatever instructions this processor has."""
    build = {
        "CXX": f"{os.environ.get('CXX', 'c++')} -DLANES={lanes}",
        "XDG_CACHE_HOME": str(tmp_path),
    }
    subprocess.run(
        [sys.executable, "-m", "tests.kernels.test_backends"],
        env=os.environ | build,
        cwd=Path(__file__).parents[2],
        check=True,
        timeout=600,
    )


if __name__ == "__main__":
    library.FLAGS += ("-O1",)  # Vectors wider than the registers take long to optimise.
    assert describe_backend().startswith("fused")
    for name in (
        "attention Pangu",
        "attention ragged",
        "attention 16",
        "mlp",
        "layer norm",
        "linear of any width",
        "gated mlp",
        "swap axes",
    ):
        function, operands = CASES[name]()
        run = jax.jit(with_gradients(function))
        result = run(*operands)
        with use_backend("einsum"):
            assert_close(result, run(*operands))
