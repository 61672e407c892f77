import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

import stomsfem_fx  # noqa: F401  (loads MPI before DOLFINx)

pytest_plugins = ["tests.case_fixtures", "tests.mesh_fixtures"]

ROOT = Path(__file__).parent.parent

settings.register_profile("seeded", derandomize=True, max_examples=30, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def one_thread():
    with threadpool_limits(1):
        yield


@pytest.fixture(scope="session")
def root():
    return ROOT


@pytest.fixture(scope="session")
def public_data():
    """Other people's meshes and grids, which this repository does not hold."""
    folder = Path(os.environ.get("STOMSFEM_TEST_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("no public test data; set STOMSFEM_TEST_DATA")
    return folder


@pytest.fixture(scope="session")
def launch():
    """Run a program of this environment, such as "stomsfem" or "python", under mpirun if ranks > 1."""

    def run(program, *arguments, ranks=1, timeout=300, **options):
        folder = Path(sys.executable).parent
        prefix = [folder / "mpirun", "-n", ranks] if ranks > 1 else []
        command = [str(word) for word in (*prefix, folder / program, *arguments)]
        return subprocess.run(command, capture_output=True, text=True, timeout=timeout, **options)

    return run
