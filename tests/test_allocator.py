import platform

import pytest

from tests.toys import finish, start_python

_PRINT_ARENAS = "ctypes.CDLL(None).malloc_stats()"


@pytest.mark.slow
@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc has these arenas")
@pytest.mark.parametrize("package", ["experiments", "benchmarks"])
def test_no_import_gets_an_arena_before_the_allocator_is_set(package):
    pytest.importorskip("pyarrow", reason="it is what starts a thread on import")
    output = finish(start_python("-c", f"import {package}, xarray, ctypes; {_PRINT_ARENAS}"))
    assert "Arena 0" in output and "Arena 1" not in output
