import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from stomsfem_fx import InputError

HEADER = "ncols 3\nnrows 2\nxllcorner 10\nyllcorner 20\ncellsize 0.5\n"
RASTER = HEADER + "NODATA_value -1\n1.5 2 3\n4 -1 6.25\n"
SPELLINGS = {
    "plain": RASTER,
    "no no-data line": HEADER + "1.5 2 3\n4 -9999 6.25\n",
    "centres": RASTER.replace("xllcorner 10", "xllcenter 10.25").replace("yllcorner 20", "yllcenter 20.25"),
    "dx and dy": RASTER.replace("cellsize 0.5", "dx 0.5\ndy 0.5"),
    "upper case and tabs": RASTER.upper().replace(" ", "\t"),
    "another order": "nrows 2\n" + RASTER.replace("nrows 2\n", ""),
    "wrapped": HEADER + "1.5 2\n3 4\n\n-9999\n6.25",
    "decimal commas": RASTER.replace(".", ","),
    "three decimals": HEADER.replace(".", ",") + "1,500 2,000 3,000\n4,000 -9999 6,250",
    "spreadsheet": RASTER.replace(" ", ";").replace(".", ",").replace("\n", ";\r\n"),
    "commas": RASTER.replace(" ", ","),
    "nan": RASTER.replace("-1", "nan"),
    "least float": HEADER + "nodata_value -3.4028234663852886e+38\n1.5 2 3 4 -3.402823e+38 6.25",
    "title": "Conductivity of 2020\n" + RASTER,
    "GRASS": "north: 21\nsouth: 20\neast: 11.5\nwest: 10\nrows: 2\ncols: 3\n1.5 2 3\n4 * 6.25\n",
    "Surfer": "DSAA\n3 2\n10.25 11.25\n20.25 20.75\n1.5 6.25\n4 1.70141e+038 6.25\n\n1.5 2 3\n",
}


@pytest.mark.parametrize("name", SPELLINGS)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_every_spelling_gives_the_same_grid(name, encoding, tmp_path, read):
    (path := tmp_path / "k.txt").write_bytes(SPELLINGS[name].encode(encoding))
    grid = read(path)
    assert_array_equal(grid.values, [[[4, np.nan, 6.25], [1.5, 2, 3]]])
    assert_allclose(np.concatenate(grid.edges), [10, 10.5, 11, 11.5, 20, 20.5, 21])
    assert grid.is_placed


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (RASTER[:-5], "6 values in all, but 5 follow; the file may be cut short"),
        (RASTER + "7", "but 7 follow"),
        (RASTER.replace("6.25", "six"), "row 2, column 3: 'six' is not a number"),
        (RASTER.replace("cellsize 0.5\n", ""), "no line for cellsize"),
        (RASTER.replace("0.5", "-0.5"), "must be positive"),
        (RASTER.replace("ncols 3", "ncols 2.5"), "must be counts"),
        (RASTER.replace("ncols 3", "ncols 3000000000"), "too many"),
        ("ncols 4\n" + RASTER, "ncols twice"),
        (HEADER.replace("0.5", "1") + "1,500 2,000 3,000\n4,000 5,000 6,250", "decimals or thousands"),
        ("DSAA\n3 2\n0 1\n", "cut short"),
    ],
)
def test_faults_are_named(text, cause, tmp_path, read):
    (path := tmp_path / "k.asc").write_text(text)
    with pytest.raises(InputError, match=cause):
        read(path)


@pytest.mark.parametrize("driver", ["AAIGrid", "GSAG"])
def test_what_gdal_writes_comes_back(driver, tmp_path, read, rng):
    rasterio = pytest.importorskip("rasterio")
    values, path = rng.integers(1, 99, (5, 13)) / 4, tmp_path / "k.grd"
    values[1, 2] = -7
    place = {"transform": rasterio.Affine(2, 0, 100, 0, -3, 50), "nodata": -7, "crs": "EPSG:4326"}
    with rasterio.open(path, "w", driver, 13, 5, 1, dtype="float64", **place) as file:
        file.write(values, 1)
    grid = read(path)
    assert_array_equal(grid.values[0, ::-1], np.where(values < 0, np.nan, values))
    assert_allclose([own[[0, -1]] for own in grid.edges], [[100, 126], [35, 50]])
    if driver == "AAIGrid":
        with pytest.raises(InputError, match="degrees of longitude"):
            read(path, key="mesh.file")
