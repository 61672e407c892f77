"""Readers of map rasters, NetCDF variables and images."""

from stomsfem_fx.io.grids.rasters.ascii_rasters import EsriRaster, SurferGrid
from stomsfem_fx.io.grids.rasters.geotiff import GeoTiff
from stomsfem_fx.io.grids.rasters.images import ImageFile
from stomsfem_fx.io.grids.rasters.netcdf import NetCdf
from stomsfem_fx.io.grids.rasters.slices import is_stack_of_files
from stomsfem_fx.io.grids.reader import Reader

__all__ = ["RASTER_READERS", "is_stack_of_files"]

RASTER_READERS: list[type[Reader]] = [GeoTiff, ImageFile, NetCdf, EsriRaster, SurferGrid]
"""In the order in which they are asked: a GeoTIFF is also an image."""
