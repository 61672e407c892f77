"""Files of every kind as fields and as meshes, whole and damaged."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from PIL import Image
from scipy.io import netcdf_file

from stomsfem_fx import InputError, Study

rasterio = pytest.importorskip("rasterio")
tifffile = pytest.importorskip("tifffile")
h5netcdf = pytest.importorskip("h5netcdf")

ENDS = [{"on": "left", "value": 1}, {"on": "right", "value": 0}]


def by_rasterio(path, picture, **options):
    rows, columns = picture.shape
    place = rasterio.Affine(1, 0, 0, 0, -1, rows)
    with rasterio.open(path, "w", None, columns, rows, 1, None, place, picture.dtype, **options) as file:
        file.write(picture, 1)


def by_h5netcdf(path, picture):
    with h5netcdf.File(path, "w") as file:
        file.dimensions = dict(zip("yx", picture.shape, strict=True))
        file.create_variable("x", ("x",), data=np.arange(picture.shape[1]) + 0.5)
        file.create_variable("y", ("y",), data=np.arange(len(picture))[::-1] + 0.5)
        file.create_variable("k", ("x", "y"), data=picture.T)


def by_scipy(path, picture):
    with netcdf_file(path, "w") as file:
        for name, size in zip("yx", picture.shape, strict=True):
            file.createDimension(name, size)
        file.createVariable("k", "i4", ("y", "x"))[:] = picture[::-1]


WRITERS = {
    "esri.asc": by_rasterio,
    "geo.tif": by_rasterio,
    "packed_geo.tif": lambda path, picture: by_rasterio(path, picture, compress="lzw"),
    "new.nc": by_h5netcdf,
    "classic.nc": by_scipy,
    "scan.png": lambda path, picture: Image.fromarray(picture).save(path),
    "scan.bmp": lambda path, picture: Image.fromarray(picture).save(path),
    "packed.tif": lambda path, picture: Image.fromarray(picture).save(path, compression="tiff_lzw"),
    "imagej.tif": lambda path, picture: tifffile.imwrite(path, picture, imagej=True),
}


def flow(mesh, base):
    case = {"mesh": mesh, "medium": {"base": base}, "loads": {"default": {"dirichlet": ENDS}}}
    case |= {"outputs": {"q": {"flux": "right"}}, "sampler": {"samples": 2}, "check": {"samples": 0}}
    return Study(case).run(fine=True).estimate.mean[0]


def test_an_esri_raster_lists_its_northern_row_first(tmp_path):
    header = "ncols 4\nnrows 4\nxllcorner 0\nyllcorner 0\ncellsize 0.25\n"
    for no_data in ("", "NODATA_value -9999\n"):
        (path := tmp_path / "k.asc").write_text(header + no_data + "100 100 100 100\n" * 2 + "1 1 1 1\n" * 2)
        assert flow({"cells": [4, 4], "active": "y > 0.5"}, {"file": path}) == pytest.approx(50)


@pytest.mark.parametrize("name", WRITERS)
def test_the_top_row_carries_the_flow_of_its_cells_in_series(name, tmp_path, rng):
    picture, numbers = rng.integers(0, 3, (3, 5), dtype="uint8"), np.array([1, 7, 40])
    WRITERS[name](path := tmp_path / name, picture)
    field = {"file": path, "values": dict(enumerate(numbers.tolist()))}
    for mesh in ({"file": path}, {"cells": [5, 3], "size": [5, 3]}):
        assert flow(mesh | {"active": "y > 2"}, field) == pytest.approx(1 / np.sum(1 / numbers[picture[0]]))
    with pytest.raises(InputError, match="cells gives 3 x 5, but the file's grid is 5 x 3"):
        flow(mesh, field | {"cells": [3, 5]})


def test_a_stack_makes_a_mesh_of_its_voxels(tmp_path, rng):
    stack, path = rng.integers(1, 9, (3, 2, 5), dtype="uint8"), tmp_path / "scan.tif"
    tifffile.imwrite(path, stack, imagej=True, resolution=(2, 4), metadata={"axes": "ZYX", "spacing": 3})
    mesh = {"file": path, "active": "(y > 0.25) * (z < 3)"}
    assert flow(mesh, {"file": path}) == pytest.approx(0.25 * 3 / np.sum(0.5 / stack[0, 0]))
    (folder := tmp_path / "slices").mkdir()
    for index, page in enumerate(stack):
        Image.fromarray(page).save(folder / f"{index + 9}.png")
    for path in (folder, folder / "*.png"):
        mesh = {"cells": [5, 2, 3], "size": [5, 2, 3], "active": "(y > 1) * (z < 1)"}
        assert flow(mesh, {"file": path}) == pytest.approx(1 / np.sum(1 / stack[0, 0]))


@pytest.mark.parametrize("name", [*list(WRITERS)[1:], "stack.tif"])
def test_a_file_that_is_cut_short_is_refused_or_has_lost_no_value(name, tmp_path, read, rng):
    picture, path = rng.integers(0, 200, (20, 30), dtype="uint8"), tmp_path / name
    if name == "stack.tif":
        tifffile.imwrite(path, np.stack([picture] * 5), metadata=None, compression="zlib")
    else:
        WRITERS[name](path, picture)
    whole, content = read(path), path.read_bytes()
    for length in np.linspace(20, len(content) - 1, 25, dtype=int):
        path.write_bytes(content[:length])
        try:
            grid = read(path)
        except InputError as error:
            assert "damaged or cut short" in error.cause
            assert error.file == path
        else:
            assert_array_equal(grid.values, whole.values)
            assert grid.is_placed == whole.is_placed


def test_a_folder_of_coloured_slices_makes_the_mesh(tmp_path):
    """Red and blue slices in parallel, of 4 x 3 voxels each."""
    (folder := tmp_path / "scan").mkdir()
    for number, colour in enumerate([(255, 0, 0), (0, 0, 255)]):
        Image.new("RGB", (4, 3), colour).save(folder / f"slice{number}.png")
    case = {
        "mesh": {"file": str(folder)},
        "medium": {"base": {"file": str(folder), "values": {"0xFF0000": 2, "0x0000ff": 6}}},
        "loads": {"a": {"dirichlet": [{"on": "left", "value": 1}, {"on": "right", "value": 0}]}},
        "outputs": {"q": {"flux": "right"}},
        "sampler": {"samples": 1},
    }
    assert Study(case).run(fine=True).estimate.mean == pytest.approx([(2 + 6) * 3 / 4])
