import platform
import sys

import numpy as np
import pytest

from stomsfem_fx.errors import RunError
from stomsfem_fx.linalg import kernels, load_kernel

DECLARATION = "void twice(int n, double *x);"
SOURCE = '#include "lanes.h"\nvoid twice(int n, double *x) { while (n--) x[n] *= 2; }\n'


@pytest.fixture
def source(tmp_path, monkeypatch):
    monkeypatch.setenv("STOMSFEM_CACHE", str(tmp_path / "cache"))
    (tmp_path / "twice.c").write_text(SOURCE)
    return tmp_path / "twice.c"


def program(source):
    return (
        "import numpy, pathlib; from stomsfem_fx.linalg import load_kernel; x = numpy.ones(3);"
        f"load_kernel(pathlib.Path({str(source)!r}), {DECLARATION!r}).twice(3, x); assert x.sum() == 6"
    )


def test_arrays_of_the_wrong_kind_are_refused(source):
    kernel = load_kernel(source, DECLARATION)
    for array in (np.ones(4, np.int64), np.ones(4, np.float32), np.ones(8)[::2]):
        with pytest.raises(TypeError):
            kernel.twice(4, array)


def test_ranks_share_an_empty_cache_and_mend_a_damaged_one(source, launch):
    assert launch("python", "-c", program(source), ranks=2).returncode == 0
    (library,) = (source.parent / "cache").glob("*.so")
    library.write_bytes(library.read_bytes()[:5000])
    values = np.ones(2)
    load_kernel(source, DECLARATION).twice(2, values)
    assert values.tolist() == [2, 2]
    assert library.stat().st_size > 5000


def test_an_unusable_cache_does_not_stop_a_run(source):
    (source.parent / "cache").write_text("a file where the folder should be")
    values = np.ones(1)
    load_kernel(source, DECLARATION).twice(1, values)
    assert values[0] == 2


def test_a_changed_source_is_compiled_again(source):
    values = np.ones(1)
    for factor in "23":
        source.write_text(SOURCE.replace("2", factor))
        kernels._load.cache_clear()
        load_kernel(source, DECLARATION).twice(1, values)
    assert values[0] == 6


def test_a_missing_compiler_is_named(source, monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    with pytest.raises(RunError, match=r"no-such-compiler.*install gcc"):
        load_kernel(source, DECLARATION)


@pytest.mark.skipif(platform.machine() != "x86_64" or sys.platform != "linux", reason="x86 options")
@pytest.mark.parametrize("flags", ["-mno-avx512f", "-mno-avx"])
def test_narrower_registers_give_the_same(flags, launch, root, monkeypatch):
    """Four lanes a register as with AVX2, and two as with ARM's NEON."""
    monkeypatch.setenv("STOMSFEM_CFLAGS", flags)
    tests = (
        "tests/linalg/test_batched.py::test_wide_supernodes_and_any_batch",
        "tests/online/test_online.py::test_field_moments_equal_numpy_s_for_any_batches",
        "tests/fem/test_snapshot_solver.py::test_agrees_with_scipy[hexahedron-11-auto]",
        "tests/fem/test_snapshot_solver.py::test_agrees_with_scipy[triangle-11-multigrid]",
        "tests/fem/test_extension.py::test_extension_agrees_with_dense_algebra[True-True-hexahedron]",
        "tests/plugins/reduced_basis/test_reduced_fit.py::test_meets_its_tolerance_on_fresh_draws[True-False-True-exp]",
    )
    done = launch("python", "-m", "pytest", "-q", "-p", "no:cacheprovider", *tests, cwd=root)
    assert done.returncode == 0, done.stdout
