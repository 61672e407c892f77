"""One asymmetric grid, as pandas, R, MATLAB and others write it."""

from itertools import product

import numpy as np
import pytest
from mpi4py import MPI
from scipy.io import netcdf_file

from stomsfem_fx.errors import InputError
from stomsfem_fx.io.grids.tables import read_table
from stomsfem_fx.problem import read

K = np.array([[5.1, 8.6, 2.2, 8.5], [3.5, 4.4, 7.6, 4.3], [5.4, 1.2, 7.1, 5.3]])
X, Y = np.meshgrid([1.0, 3, 5, 7], [0.5, 1.5, 2.5])
COLUMN, ROW = np.meshgrid(range(4), range(3))
COUNT = np.arange(12)
BOX = {"cells": [4, 3], "size": [8, 3]}


def lines(matrix, mark=","):
    return "".join(mark.join(map(str, row)) + "\n" for row in matrix)


def table(header, *columns, mark=","):
    return header + "\n" + lines(zip(*map(np.ravel, columns), strict=True), mark)


def framed(header, labels, matrix, mark=","):
    return table(header, labels, *matrix.T, mark=mark)


def quoted(count):
    return [f'"{row + 1}"' for row in range(count)]


@pytest.fixture
def problem(tmp_path):
    def make(content, mesh=BOX, ensemble=False, **keys):
        path = tmp_path / "k.dat"
        with open(path, "wb") as file:
            if isinstance(content, str):
                file.write(content.encode())
            elif isinstance(content, dict):
                np.savez(file, **content)
            else:
                content(file) if callable(content) else np.save(file, content)
        medium = {"base": {"file": str(path), **keys}}
        if ensemble:
            medium = {"kind": "ensemble", "files": str(path), "draws": "realisations", **keys}
        loads = {"default": {"dirichlet": [{"on": "left", "value": 1}]}}
        return read(MPI.COMM_SELF, {"mesh": mesh or {"file": str(path)}, "medium": medium, "loads": loads})

    return make


@pytest.fixture
def base(problem):
    return lambda *given, **keys: problem(*given, **keys).medium.base.tolist()


NAMED = {"keyword": "k"}
FILES = {
    "pandas matrix": (framed(",0,1,2,3", range(3), K), {}),
    "no index": ("0,1,2,3\n" + lines(K), {}),
    "no header": (framed("", range(3), K), {}),
    "series": (table(",0", COUNT, K), {}),
    "stacked": (table(",,0", ROW, COLUMN, K), {"column": 3}),
    "pivot": (framed("y,1,3,5,7", Y[::-1, 0], K[::-1]), {}),
    "pivot by x": (framed("x,0.5,1.5,2.5", X[0], K.T), {}),
    "index and positions": (table(",x,y,k", COUNT, X.T, Y.T, K.T), {}),
    "R matrix": (framed('"","V1","V2","V3","V4"', quoted(3), K), {}),
    "R vector": (table('"","x"', quoted(12), K), {}),
    "R table": (table('"y" "x" "k"', quoted(12), Y.T, X.T, K.T, mark=" "), NAMED),
    "row counts lines": (table("row,x,y,k", COUNT + 1, X.T, Y.T, K.T), NAMED),
    "row and col": (table("row,col,k", ROW + 1, COLUMN + 1, K), NAMED),
    "i counts rows": (table("i,j,k", ROW, COLUMN, K), NAMED),
    "and has coordinates": (table("i,j,x,y,k", ROW.T, COLUMN.T, X.T, Y.T, K.T), {}),
    "y first": (table("", Y, X, K), {"column": 3}),
    "y first and fastest": (table("", Y.T, X.T, K.T), {"column": 3, "axes": "yx"}),
    "positions last": (table("", K.T, K.T, X.T, Y.T), {"column": 1}),
    "comments": (table("% y x k (m^2)\n% made today", Y.T, X.T, K.T, mark=" "), {}),
    "Y is a logarithm": (table("x,Y,y,k", X.T, np.log(K.T), Y.T, K.T), NAMED),
    "Y and Z are properties": (table("Y,Z,k", np.log(K), K**2, K), NAMED),
    "feet": (table("x,y,k", X / 0.3048, Y / 0.3048, K), {}),
    "centred": (table("x,y,k", X - 4, Y - 1.5, K), {}),
    "numbered": (table("x,y,k", COLUMN + 1, ROW + 1, K), {}),
    "wrapped": (lines(K.reshape(2, 6), " "), {}),
    "row vector": (K.reshape(1, -1), {}),
    "falling y": ({"x": X[0], "y": Y[::-1, 0], "k": K[::-1]}, NAMED),
    "x first": ({"X": X.T, "Y": Y.T, "k": K.T}, NAMED),
} | {
    title: (f"{title}\n{lines(K, ' ')}", {})
    for title in ("Constant 5 m cells", "Scale 100 m", "North 40 field", "k scaled 0 to 10")
}


@pytest.mark.parametrize("name", FILES)
def test_the_same_cells(base, name):
    content, keys = FILES[name]
    assert base(content, **keys) == K.ravel().tolist()


@pytest.mark.parametrize(
    ("content", "mesh", "message"),
    [
        (lines([[1] * 4 + [9] * 4] * 2), {"cells": [4, 4]}, "looks like a grid of 8 x 2"),
        (table("r,c,k", ROW[:, :3], COLUMN[:, :3], K[:, :3]), {"cells": [3, 3]}, "give their order"),
        (table("3 x 4 matrix\n1\nk", K), BOX, "mentions 3 x 4"),
        (table("x,y,k", 2 * X + 1e-9, 2 * Y + 1e-9, K), BOX, "stretch = false"),
        ("scale 1e-5 m/s\n" + lines(K), BOX, "may scale"),
    ],
    ids=range(5),
)
def test_doubtful_files_are_refused(base, content, mesh, message):
    with pytest.raises(InputError, match=message):
        base(content, mesh)


def test_arrays_on_finer_meshes(base):
    fine = K.repeat(2, 0).repeat(2, 1).ravel().tolist()
    assert base(np.c_[X.T.ravel(), Y.T.ravel(), K.T.ravel()], BOX | {"cells": [8, 6]}) == fine
    assert base(np.array([[1], [9]]), {"cells": [4, 2]}) == [1] * 4 + [9] * 4


def test_the_origin_and_spacings_of_sgsim(problem):
    text = table("sgsim\n1 4 3 1 101 0.5 0.5 2 1 1 1\nk", K)
    assert problem(text, None).mesh.bounds.tolist() == [[100, 0], [108, 3]]
    part = {"cells": [2, 3], "size": [4, 3], "origin": [104, 0]}
    assert problem(text, part).medium.base.tolist() == K[:, 2:].ravel().tolist()
    assert problem(text, {"cells": [4, 3]}).medium.base.tolist() == K.ravel().tolist()


def test_realisations_beside_positions_of_other_names(problem):
    text = table("t\n3\nRW\nHW\nk", [X.T] * 2, [Y.T] * 2, [K.T, 2 * K.T], mark=" ")
    kappa = problem(text, ensemble=True, keyword="k").medium.kappa_of([0, 1])
    np.testing.assert_array_equal(kappa, [K.ravel(), 2 * K.ravel()])


def netcdf(values, **coordinates):
    def write(stream):
        with netcdf_file(stream, "w") as file:
            for (name, own), count in zip(coordinates.items(), values.shape, strict=True):
                file.createDimension(name, count)
                if own is not None:
                    file.createVariable(name, "d", (name,))[:] = own
            file.createVariable("k", "d", tuple(coordinates))[:] = values

    return write


def test_netcdf_without_bounds_or_names(base):
    mesh = {"edges": [[0, 1, 2, 4, 8], [0, 1, 2, 3]]}
    assert base(netcdf(K[:, ::-1], y=Y[:, 0], x=[6, 3, 1.5, 0.5]), mesh) == K.ravel().tolist()
    with pytest.raises(InputError, match="looks transposed"):
        base(netcdf(K.T, dim_0=None, dim_1=None))


def test_the_column_numbers_of_pandas_are_no_sample(tmp_path):
    path, samples = tmp_path / "t.csv", np.random.default_rng(0).random((5, 3))
    for text in ("0,1,2\n" + lines(samples), framed(",0,1,2", range(5), samples)):
        path.write_text(text)
        np.testing.assert_array_equal(read_table(path, "sampler.file").values, samples)
    path.write_text(lines([(0, 1), *product((0.5, 1.5), repeat=2)]))
    assert len(read_table(path, "sampler.file").values) == 5
