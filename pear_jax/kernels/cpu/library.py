"""Compiles the C++ kernels for this processor on first use, and keeps the result."""

import ctypes
import functools
import hashlib
import logging
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path

import jax
import jaxlib
from numpy._core._multiarray_umath import __cpu_features__ as cpu_features

from pear_jax.cache import cache_folder

logger = logging.getLogger(__name__)

KERNELS = ("attention", "linear", "mlp", "layer_norm", "gated_mlp", "depthwise", "complex_linear")
"""Each is a pair, forward and backward."""
SINGLE_KERNELS = ("block_sparse_product", "convolve_rings", "orthogonalise", "swap_axes")
SOURCES = Path(__file__).parent
FLAGS = (
    *("-std=c++17", "-O2", "-ffp-contract=fast", "-fno-math-errno"),
    *("-shared", "-fPIC", "-fvisibility=hidden", "-pthread"),
)
# Best first. Each needs the listed features, and is compiled with the flag of each.
INSTRUCTIONS = {"AVX-512": ("AVX512F", "AVX2", "FMA3"), "AVX2": ("AVX2", "FMA3"), "128-bit": ()}
FEATURE_FLAGS = {"AVX512F": "-mavx512f", "AVX2": "-mavx2", "FMA3": "-mfma"}


class BuildError(Exception):
    """The kernels cannot be compiled on this machine."""


def supported_instructions() -> list[str]:
    """The vector instructions that this processor has, the best first."""
    return [name for name, needs in INSTRUCTIONS.items() if all(map(cpu_features.get, needs))]


@functools.cache
def load_kernels() -> str | None:
    """Register the kernels with XLA. Returns their instruction set, or None after a notice."""
    instructions = supported_instructions()[0]
    try:
        library = _open(instructions)
    except (BuildError, OSError) as error:
        logger.warning(
            "Falling back to plain JAX, which is several times slower on a CPU: %s\n"
            "Install g++ or clang++, or name one in CXX. PEAR_KERNELS=einsum hides this notice.",
            error,
        )
        return None
    pairs = [f"{kernel}_{direction}" for kernel in KERNELS for direction in ("forward", "backward")]
    for kernel in (*pairs, *SINGLE_KERNELS):
        name = f"pear_{kernel}"
        jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(library[name]), platform="cpu")
    return instructions


def _open(instructions: str) -> ctypes.CDLL:
    flags = [*FLAGS, *(FEATURE_FLAGS[feature] for feature in INSTRUCTIONS[instructions])]
    cached = cache_folder("kernels") / f"{_fingerprint(flags)}.so"
    try:
        return ctypes.CDLL(str(cached))
    except OSError:  # Not built yet, or damaged.
        pass
    with tempfile.TemporaryDirectory() as folder:
        built = Path(folder) / cached.name
        _compile(flags, built)
        try:
            _publish(built, cached)
            return ctypes.CDLL(str(cached))
        except OSError as error:
            logger.info("The compiled kernels cannot be kept for the next start: %s", error)
            return ctypes.CDLL(str(built))


def _fingerprint(flags: list[str]) -> str:
    """A hash of the sources, flags and system, so that machines can share a home folder."""
    system = (jaxlib.__version__, platform.system(), platform.machine(), platform.libc_ver(), flags)
    digest = hashlib.sha256(repr(system).encode())
    for source in sorted([*SOURCES.glob("*.h"), *SOURCES.glob("*.cc")]):
        digest.update(source.read_bytes())
    return digest.hexdigest()[:20]


def _compile(flags: list[str], out: Path) -> None:
    found = filter(shutil.which, ("c++", "g++", "clang++"))
    try:
        compiler = shlex.split(os.environ.get("CXX") or next(found, ""))
    except ValueError as error:
        raise BuildError(f"CXX is not a command ({error}).") from error
    if not compiler:
        raise BuildError("no C++ compiler was found.")
    logger.info("Compiling the fused CPU kernels, which takes a few seconds once.")
    source = str(SOURCES / "kernels.cc")
    command = [*compiler, *flags, "-I", jax.ffi.include_dir(), source, "-o", str(out)]
    result = subprocess.run(command, capture_output=True, text=True, errors="replace")
    if result.returncode:
        errors = [line for line in result.stderr.splitlines() if "error" in line]
        raise BuildError(f"{compiler[0]} could not compile the kernels. {' '.join(errors[:1])}")


def _publish(built: Path, cached: Path) -> None:
    """Rename into place, so that processes that start together never load half a file."""
    cached.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=cached.parent) as staging:
        Path(shutil.copy(built, staging)).replace(cached)
