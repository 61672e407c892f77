import numpy as np
import pytest

from stomsfem_fx import Study
from stomsfem_fx.io.grids.rasters.ascii_rasters import EsriRaster, SurferGrid
from stomsfem_fx.io.grids.rasters.geotiff import GeoTiff
from stomsfem_fx.io.grids.rasters.images import ImageFile
from stomsfem_fx.io.grids.rasters.netcdf import NetCdf
from stomsfem_fx.io.grids.reader import Request


@pytest.fixture
def read(capfd):
    """Read a file with the first reader that knows it. No library may print meanwhile."""

    def read(path, **request):
        head = path.read_bytes()[:4096] if path.is_file() else b""
        readers = EsriRaster, SurferGrid, GeoTiff, ImageFile, NetCdf
        reader = next(reader for reader in readers if reader.recognises(path, head))
        capfd.readouterr()
        try:
            return reader(path).read(Request(**request))
        finally:
            assert capfd.readouterr() == ("", "")

    return read


@pytest.fixture
def rng():
    return np.random.default_rng(16)
