import numpy as np
import pytest

from stomsfem_fx.io.grids.grid_file import DataFiles
from stomsfem_fx.io.grids.reader import Request


@pytest.fixture
def read(capfd):
    """Read a file in any format. No library may print meanwhile."""

    def read(path, **request):
        capfd.readouterr()
        try:
            return DataFiles().read(path, Request(**request))
        finally:
            assert capfd.readouterr() == ("", "")

    return read


@pytest.fixture
def rng():
    return np.random.default_rng(16)
