from itertools import permutations

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import netcdf_file

from stomsfem_fx import InputError

h5netcdf = pytest.importorskip("h5netcdf")


@pytest.fixture(params=["classic", "version 4"])
def write(request, tmp_path):
    """Write variables given as name=(dimensions, values, attributes)."""

    def write(**variables):
        path, is_classic = tmp_path / "k.nc", request.param == "classic"
        with (netcdf_file if is_classic else h5netcdf.File)(path, "w") as file:
            for name, (dimensions, values, *notes) in variables.items():
                dimensions, values = dimensions.split(), np.asarray(values)
                values = values.astype("i4") if values.dtype == "i8" else values
                for dimension, size in zip(dimensions, values.shape, strict=True):
                    if dimension not in file.dimensions and is_classic:
                        file.createDimension(dimension, size)
                    elif dimension not in file.dimensions:
                        file.dimensions[dimension] = size
                if is_classic:
                    variable = file.createVariable(name, values.dtype, dimensions)
                    variable._attributes.update(*notes)
                else:
                    attributes = dict(*notes)
                    fill = attributes.pop("_FillValue", None)
                    variable = file.create_variable(name, dimensions, values.dtype, fillvalue=fill)
                    variable.attrs.update(attributes)
                variable[:] = values
        return path

    return write


@pytest.mark.parametrize("order", list(permutations(range(3))), ids=str)
def test_dimensions_are_put_in_order_and_made_to_rise(order, write, read, rng):
    values, names = rng.random((2, 3, 4)), np.array(["level", "j", "Easting"])
    path = write(
        k=("time " + " ".join(names[list(order)]), values[::-1, ::-1].transpose(order)[None]),
        Easting=("Easting", [1, 3, 5, 7], {"units": "m"}),
        j=("j", [0.025, 0.015, 0.005], {"standard_name": "projection_y_coordinate", "units": "km"}),
        level=("level", [0.5, 2], {"positive": "down", "bounds": "sides"}),
        sides=("level two", [[0.0, 1], [1, 3]]),
    )
    grid = read(path)
    assert_array_equal(grid.values, values)
    assert_allclose(np.concatenate(grid.edges), [0, 2, 4, 6, 8, 0, 10, 20, 30, -3, -1, 0], atol=1e-12)
    assert grid.is_placed


def test_cells_meet_midway_and_single_precision_does_not_make_them_unequal(write, read):
    northings = (5e6 + 10.1 * np.arange(9)).astype("f4")
    x, y = read(write(k=("y x", np.ones((9, 3))), x=("x", [0.0, 1, 3]), y=("y", northings))).edges
    assert_allclose(x, [-0.5, 0.5, 2, 4])
    assert np.ptp(np.diff(y)) < 1e-8


@pytest.mark.parametrize(
    ("stored", "attributes", "expected"),
    [
        (
            np.int16([4, -1, -2]),
            {"_FillValue": np.int16(-1), "missing_value": -2, "scale_factor": 0.5, "add_offset": 1.0},
            [3, np.nan, np.nan],
        ),
        (
            np.float32([4, 1e20, 9.969209968386869e36]),
            {"missing_value": np.float64(1e20)},
            [4, np.nan, np.nan],
        ),
        (
            np.int16([4, 11, -1]),
            {"valid_range": np.int16([0, 10]), "scale_factor": 4.0},
            [16, np.nan, np.nan],
        ),
        (np.int8([4, -56, -1]), {"_Unsigned": "true", "_FillValue": np.int8(-1)}, [4, 200, np.nan]),
    ],
)
def test_values_are_unpacked(stored, attributes, expected, write, read):
    assert_array_equal(read(write(k=("y x", [stored], attributes))).values, [[expected]])


ONES = np.ones((2, 2))


@pytest.mark.parametrize(
    ("variables", "cause"),
    [
        ({"k": ("y x", ONES), "n": ("y x", ONES)}, "which variable .* k, n"),
        ({"k": ("time y x", [ONES, ONES])}, "2 times along time"),
        ({"k": ("member y x", [ONES, ONES])}, r"\(member, y, x\), and the file does not say"),
        ({"k": ("row col", ONES)}, "give their order"),
        ({"k": ("y x", ONES), "x": ("x", [1.0, 1])}, "rise or fall"),
        ({"k": ("y x", ONES, {"coordinates": "xc"}), "xc": ("y x", ONES)}, "rotated or curved"),
        ({"k": ("y x", ONES), "x": ("x", [1, 4], {"bounds": "b"}), "b": ("x n", [[0, 2], [3, 5]])}, "gaps"),
        ({"coord": ("num_dim num_nodes", ONES)}, "Exodus"),
    ],
)
def test_what_is_unclear_is_refused(variables, cause, write, read):
    with pytest.raises(InputError, match=cause):
        read(write(**variables))


def test_axes_settles_only_what_the_file_leaves_open(write, read, rng):
    values = rng.random((2, 3))
    assert_array_equal(read(write(k=("i j", values)), axes="xy").values[0], values.T)
    with pytest.raises(InputError, match="does not fit"):
        read(write(k=("y x", values)), axes="xy")


def test_degrees_make_no_mesh(write, read):
    path = write(
        k=("lat lon", ONES), lat=("lat", [50.0, 51]), lon=("lon", [3.0, 4], {"units": "degrees_east"})
    )
    assert "in degrees" in read(path).reading
    with pytest.raises(InputError, match="degrees of longitude"):
        read(path, key="mesh.file")


def test_plain_hdf5_is_indexed_as_numpy_is_and_its_links_are_not_followed(tmp_path, read, rng):
    values, path = rng.random((3, 3, 4)), tmp_path / "k.h5"
    with h5py.File(path, "w") as file:
        file["rock/k"], file["porosity"], file["name"] = values, values[0], "sandstone"
    assert_array_equal(read(path, keyword="/rock/k").values, values)
    assert_array_equal(read(path, keyword="k", axes="xyz").values, values.T)
    with h5py.File(path, "a") as file:
        file.create_dataset("huge", (1000, 1000, 1000), "f4", chunks=True)
    with pytest.raises(InputError, match="too many"):
        read(path, keyword="huge")
    with h5py.File(path, "a") as file:
        file["other"] = h5py.ExternalLink("other.h5", "k")
    with pytest.raises(InputError, match="other lies in another file"):
        read(path, keyword="other")
