import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from stomsfem_fx import InputError

rasterio = pytest.importorskip("rasterio")
tifffile = pytest.importorskip("tifffile")
pytestmark = pytest.mark.filterwarnings("ignore:Dataset has no geotransform")
NORTH_UP = rasterio.Affine(2, 0, 100, 0, -3, 50)


def write(path, bands, transform=NORTH_UP, mask=None, notes=(), **options):
    count, rows, columns = bands.shape
    options = {"driver": "GTiff", "dtype": bands.dtype, "transform": transform} | options
    with rasterio.open(path, "w", width=columns, height=rows, count=count, **options) as file:
        file.write(bands)
        for name, value in dict(notes).items():
            setattr(file, name, value)
        if mask is not None:
            file.write_mask(mask)
    return path


@pytest.mark.parametrize("dx", [2, -2])
@pytest.mark.parametrize("dy", [3, -3])
@pytest.mark.parametrize("options", [{"compress": "lzw"}, {"bigtiff": "yes", "endianness": "big"}], ids=str)
def test_each_value_lies_where_rasterio_samples_it(dx, dy, options, tmp_path, read, rng):
    path = write(tmp_path / "k.TIF", rng.random((1, 4, 5)), rasterio.Affine(dx, 0, 100, 0, dy, 50), **options)
    grid = read(path)
    x, y = np.meshgrid(*(own[:-1] + 0.9 * np.diff(own) for own in grid.edges))
    with rasterio.open(path) as file:
        assert_array_equal(grid.values.ravel(), np.ravel(list(file.sample(zip(x.flat, y.flat, strict=True)))))
    assert grid.is_placed
    assert all((np.diff(own) > 0).all() for own in grid.edges)


def test_the_tie_point_of_pixel_is_point_is_a_centre(tmp_path, read):
    keys = (1, 1, 0, 2, 1024, 0, 1, 1, 1025, 0, 1, 2)
    tags = [(33550, "d", 3, (2, 2, 0)), (33922, "d", 6, (0, 0, 0, 10, 20, 0)), (34735, "H", 12, keys)]
    tifffile.imwrite(tmp_path / "k.tif", np.ones((2, 2)), extratags=tags)
    assert_allclose(read(tmp_path / "k.tif").edges, [[9, 11, 13], [17, 19, 21]])


@pytest.mark.parametrize("inside", [True, False])
def test_bands_are_chosen_scaled_and_masked(inside, tmp_path, read, rng):
    bands, mask = rng.integers(1, 99, (2, 3, 4), dtype="int16"), np.ones((3, 4), bool)
    bands[1, 0, 0], mask[2, 1] = -1, False
    notes = {"descriptions": ("porosity", "K"), "scales": (1, 0.5), "offsets": (0, 10)}
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=inside):
        path = write(tmp_path / "k.tif", bands, mask=mask, notes=notes, nodata=-1)
    expected = np.where(mask & (bands[1] > 0), bands[1] / 2 + 10, np.nan)[None, ::-1]
    assert_array_equal(read(path, keyword="k").values, expected)
    assert_array_equal(read(path, column=2).values, expected)
    with pytest.raises(InputError, match=r"2 bands; choose one .* among porosity, K"):
        read(path)


def test_coordinates_and_no_data_may_lie_beside_the_file(tmp_path, read):
    bands = np.array([[[1, 2], [3, 9]]], "uint8")
    grid = read(write(tmp_path / "k.tif", bands, nodata=9, profile="baseline"))
    assert_array_equal(grid.values, [[[3, np.nan], [1, 2]]])
    assert_allclose(grid.edges, [[100, 102, 104], [44, 47, 50]])
    for name, options in [("a.png", {"driver": "PNG"}), ("b.png", {"driver": "PNG", "worldfile": "yes"})]:
        other = read(write(tmp_path / name, bands, nodata=9, **options))
        assert_array_equal(other.values, grid.values)
        assert_allclose(other.edges, grid.edges)


def test_without_coordinates_the_top_row_is_still_first(tmp_path, read):
    grid = read(write(tmp_path / "k.tif", np.array([[[1.0, 2], [3, 9]]]), None, nodata=9))
    assert_array_equal(grid.values, [[[3, np.nan], [1, 2]]])
    assert grid.edges is None


def test_what_is_not_a_grid_of_lengths_is_refused(tmp_path, read):
    path, ones = tmp_path / "k.tif", np.ones((1, 3, 4))
    with pytest.raises(InputError, match="rotated or sheared"):
        read(write(path, ones, rasterio.Affine(2, 0.1, 100, 0, -3, 50)))
    points = [rasterio.control.GroundControlPoint(i, j, j, i * j) for i in (0, 3) for j in (0, 4)]
    with pytest.raises(InputError, match="control points"):
        read(write(path, ones, None, gcps=points, crs="EPSG:32633"))
    with pytest.raises(InputError, match="not real numbers"):
        read(write(path, ones * 1j))
    assert "in degrees" in read(write(path, ones, crs="EPSG:4326")).reading
    with pytest.raises(InputError, match="degrees of longitude"):
        read(path, key="mesh.file")


def test_a_mask_in_another_format_is_not_opened(tmp_path, read):
    path = write(tmp_path / "k.tif", np.ones((1, 3, 4)))
    (tmp_path / "k.tif.msk").write_text(
        '<VRTDataset rasterXSize="4" rasterYSize="3"><VRTRasterBand dataType="Byte"/></VRTDataset>'
    )
    with pytest.raises(InputError, match="damaged"):
        read(path)


def test_a_huge_raster_is_refused_unread(tmp_path, read):
    size = {"width": 20_000, "height": 20_000, "count": 1, "dtype": "uint8", "transform": NORTH_UP}
    rasterio.open(tmp_path / "k.tif", "w", sparse_ok=True, tiled=True, **size).close()
    with pytest.raises(InputError, match="400,000,000 cells are too many"):
        read(tmp_path / "k.tif")
