"""GeoTIFF, read by rasterio."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from stomsfem_fx.arrays import Floats
from stomsfem_fx.case.text import read_bytes
from stomsfem_fx.errors import InputError
from stomsfem_fx.io.grids.rasters.bands import (
    band_index,
    check_axes,
    check_lossless,
    check_real,
    from_colours,
    has_labels,
)
from stomsfem_fx.io.grids.rasters.decoding import damaged, decoding
from stomsfem_fx.io.grids.rasters.geometry import (
    Transform,
    beside,
    in_degrees,
    on_map,
    with_projection,
    world_file,
)
from stomsfem_fx.io.grids.rasters.pillow_files import TIFF_SIGNATURES, tiff_tags
from stomsfem_fx.io.grids.rasters.raster_reader import RasterReader
from stomsfem_fx.io.grids.reader import CellGrid, Request, library
from stomsfem_fx.limits import check_cell_count

_GEO_TAGS = {33550, 33922, 34264, 34735, 42112, 42113, 50844}
"""Pixel scale, tie points, transformation, geo keys, GDAL's metadata and no-data, and a sensor model."""


class GeoTiff(RasterReader):
    """A TIFF file with map coordinates, a no-data value, or GDAL's scale and offset."""

    @classmethod
    def recognises(cls, path: Path, head: bytes) -> bool:
        """Whether it is a TIFF file with such tags, or with GDAL's notes or mask beside it."""
        if not head.startswith(TIFF_SIGNATURES):
            return False
        notes = _notes(path)
        if (notes and re.search(rb"<(GeoTransform|NoDataValue|Scale|Offset|GCP)", notes)) or _mask(path):
            return True
        try:
            return not _GEO_TAGS.isdisjoint(tiff_tags(path))
        except InputError:
            return False

    def grid(self, request: Request) -> CellGrid:
        """One band, scaled, with NaN where it has no data or is masked."""
        check_axes(request)
        rasterio = library("rasterio", "gis")
        # GDAL opens the files beside a raster with any of its drivers. A copy in memory has none beside it.
        with (
            decoding("GeoTIFF", "rasterio") as complaints,
            rasterio.Env(GDAL_PAM_ENABLED=True, GTIFF_POINT_GEO_IGNORE=False),
            rasterio.MemoryFile(read_bytes(self.path, None), filename="raster.tif") as copy,
            rasterio.MemoryFile(
                _notes(self.path) or b"<PAMDataset/>", Path(copy.name).parent.name, "raster.tif.aux.xml"
            ),
            copy.open(driver="GTiff") as raster,
        ):
            _check(raster)
            values, kind, no_data = _band(raster, request)
            own = None if raster.transform.is_identity else Transform(*raster.transform.to_gdal())
            is_geographic = bool(raster.crs and raster.crs.is_geographic)
            if mask_file := _mask(self.path):
                with rasterio.MemoryFile(read_bytes(mask_file, None)) as file, file.open("GTiff") as mask:
                    if mask.shape != raster.shape or mask.count != 1:
                        raise InputError(f"its mask {mask_file.name} is not one band of the raster's size")
                    values[mask.read(1) == 0] = np.nan
        if lost := [text for text in complaints if re.search("IO error|tag ignored|orrupt|remature", text)]:
            raise damaged("GeoTIFF", lost[0])
        if (transform := own or world_file(self.path)) is None:
            return CellGrid(values[None, ::-1], f"{kind}, no coordinates, top row first", no_data=no_data)
        grid = on_map(values[None], transform, kind, no_data)
        return in_degrees(grid, request) if is_geographic else with_projection(grid, self.path, request)


def _notes(path: Path) -> bytes | None:
    notes = beside(path, [f"{path.name}.aux.xml"])
    return read_bytes(notes, None) if notes else None


def _mask(path: Path) -> Path | None:
    return beside(path, [f"{path.name}.msk"])


def _check(raster: Any) -> None:
    check_cell_count(raster.width * raster.height)
    if raster.tags(ns="OVERVIEWS"):
        raise InputError("it refers to another file for its overviews; save it again without them")
    if raster.subdatasets:
        raise InputError("the GeoTIFF has several pages; save them as bands, or as a file each")
    if raster.transform.is_identity and (raster.gcps[0] or raster.rpcs):
        raise InputError("the raster is placed by control points; resample it to a grid, as gdalwarp does")
    check_real(raster.dtypes[0].replace("complex_int16", "complex64"))


def _band(raster: Any, request: Request) -> tuple[Floats, str, str]:
    """The values, what they are, and what marks the missing ones."""
    check_lossless(request, raster.tags(ns="IMAGE_STRUCTURE").get("COMPRESSION", "").endswith("JPEG"))
    roles = [role.name for role in raster.colorinterp]
    wants_any = request.column is None and request.keyword is None
    if wants_any and has_labels(request) and roles[:3] == ["red", "green", "blue"]:
        values, what = from_colours(np.moveaxis(raster.read([1, 2, 3]), 0, -1), request)
        values[raster.dataset_mask() == 0] = np.nan
        return values, f"GeoTIFF, {what}", "its mask"
    count = 1 if wants_any and roles[1:] == ["alpha"] else raster.count
    index = band_index(request, count, [name or "" for name in raster.descriptions])
    stored, mark = raster.read(index + 1), raster.nodatavals[index]
    scale, offset = raster.scales[index], raster.offsets[index]
    values = stored.astype(float) * scale + offset
    # Where a file has both a mask and a no-data value, GDAL heeds only the mask.
    values[raster.read_masks(index + 1) == 0] = np.nan
    if mark is not None:
        values[stored == mark] = np.nan
    kind = f"GeoTIFF, band {index + 1} of {count}" if count > 1 else "GeoTIFF"
    kind += f", times {scale:g} plus {offset:g}" * ((scale, offset) != (1, 0))
    return values, kind, "its mask" if mark is None else f"{mark:g}"
