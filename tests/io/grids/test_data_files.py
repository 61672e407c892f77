"""Files mean what their own programs mean. Flows are those of layers in series or side by side."""

import json
from itertools import product

import numpy as np
import pytest
from mpi4py import MPI

from stomsfem_fx import Study
from stomsfem_fx.errors import InputError
from stomsfem_fx.io.grids import grid_file
from stomsfem_fx.io.grids.tables import read_table
from stomsfem_fx.problem import read

LOADS = {"default": {"dirichlet": [{"on": "left", "value": 1}, {"on": "right", "value": 0}]}}
LAYERS = "DIMENS\n2 1 2 /\nDX\n4*0.5 /\nDY\n4*1 /\nDZ\n2*1 2*9 /\nPERMX\n2*100 2*1 /\n"
BOX = {"cells": [4, 3], "size": [8, 3], "origin": [100, 50]}
XS, YS = [101, 103, 105, 107], [50.5, 51.5, 52.5]


def k(i, j):
    return 1 + i + 10 * j


TRUE = [k(i, j) for j in range(3) for i in range(4)]


def table(header, row, skip=()):
    """A line for each cell of BOX, in a shuffled order."""
    cells = [cell for cell in product(range(4), range(3)) if cell not in skip]
    lines = [row(*cells[at]) for at in np.random.default_rng(0).permutation(len(cells))]
    return header + "".join(" ".join(map(str, line)) + "\n" for line in lines)


def xyk(i, j):
    return XS[i], YS[j], k(i, j)


@pytest.fixture
def case(tmp_path):
    """A case whose ``medium.base`` is a file with this content. "@" stands for that file."""

    def make(content, mesh=BOX, medium=None, **keys):
        path = tmp_path / ("k.txt" if isinstance(content, str) else "k.npy")
        path.write_text(content) if isinstance(content, str) else np.save(path, content)
        tables = {"mesh": mesh, "medium": medium or {"base": {"file": "@", **keys}}}
        tables = json.loads(json.dumps(tables).replace('"@"', json.dumps(str(path))))
        return tables | {"loads": LOADS, "outputs": {"q": {"flux": "right"}}}

    return make


@pytest.fixture
def problem(case):
    return lambda *given, **keys: read(MPI.COMM_SELF, case(*given, **keys))


@pytest.fixture
def base(problem):
    return lambda *given, **keys: problem(*given, **keys).medium.base.tolist()


SERIES = np.repeat([[1.0], [100]], 4, axis=0).repeat(2, axis=1)
Y_FASTEST = "x,y,k\n" + "".join(
    f"{(i + 0.5) / 4},{(j + 0.5) / 4},{10 ** (i // 2)}\n" for i in range(4) for j in range(4)
)


@pytest.mark.parametrize(
    ("content", "mesh", "keys", "q"),
    [
        (Y_FASTEST, {"cells": [4, 4]}, {"keyword": "k"}, 2 / 1.1),
        ("8 2 1\n1\nk\n" + "1\n1\n1\n1\n100\n100\n100\n100\n" * 2, {"cells": [4, 4]}, {}, 2 / 1.01),
        (SERIES, {"cells": [8, 2]}, {"axes": "xy"}, 2 / 1.01),
        (LAYERS, {"cells": [2, 1, 2], "size": [1, 1, 10]}, {"keyword": "PERMX"}, 109),
        (
            "x y k\n.25 .5 100\n.75 .5 100\n.25 5.5 1\n.75 5.5 1\n",
            {"cells": [2, 2], "size": [1, 10]},
            {},
            109,
        ),
        (
            "1 1 1 1\n" * 2 + "-1 -1 -1 -1\n" * 2,
            {"cells": [4, 4], "active": {"file": "@", "values": {-1: 0, 1: 1}}},
            {},
            0.5,
        ),
    ],
    ids=["xyk", "sgems", "transposed", "layers", "unequal table", "idomain"],
)
def test_flows(case, content, mesh, keys, q):
    tables = case(content, mesh, **keys) | {"sampler": {"samples": 2}, "results": {"report": False}}
    summary = Study(tables).run().summary
    assert summary["loads"]["default"]["q"]["mean"] == pytest.approx(q, rel=1e-6)


PETREL = "PETREL: Properties\n7\n" + "".join(
    f"{name} unit1 scale1\n"
    for name in ("i_index", "j_index", "k_index", "x_coord", "y_coord", "z_coord", "PERMX")
)


@pytest.mark.parametrize(
    ("content", "keys"),
    [
        (table("x y k\n", xyk), {}),
        (table("x y z\n", xyk), {}),
        (table("", xyk), {}),
        (table("", xyk), {"column": 3}),
        (table("Rechtswert Hochwert kf\n", xyk), {"keyword": "kf"}),
        (table("perm Northing(m) X_coord\n", lambda i, j: xyk(i, j)[::-1]), {}),
        (table("x y z k\n", lambda i, j: (XS[i], YS[j], 7 + i * j, k(i, j))), {}),
        (table("i j k\n", lambda i, j: (i + 1, j + 1, k(i, j))), {}),
        (table("j i k perm\n", lambda i, j: (j, i, 5, k(i, j))), {}),
        (table("", lambda i, j: (i + 1, j + 1, k(i, j))), {}),
        (table("x y k\n", lambda i, j: (100 + 2 * i, 50 + j, k(i, j))), {}),
        (table("title\n3\nX\nY\nk\n", xyk), {}),
        (table(PETREL, lambda i, j: (i + 1, 3 - j, 1, XS[i], YS[j], -2000, k(i, j))), {"keyword": "PERMX"}),
        (table(PETREL, lambda i, j: (i + 1, j + 1, 1, i - j, i + j, -2000, k(i, j))), {}),
        (np.array([xyk(i, j) for i in range(4) for j in range(3)]), {"column": 3}),
        ("1 11 21\n2 12 22\n3 13 23\n4 14 24\n", {"axes": "xy"}),
        (np.reshape(TRUE, (3, 4, 1)), {"axes": "yxz"}),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_every_layout_gives_the_same_cells(base, content, keys):
    assert base(content, **keys) == TRUE


def test_indices_and_coordinates_in_three_dimensions(base):
    cells = list(product(range(2), range(3), range(2)))
    true = [k(i, j) + 100 * layer for layer in range(2) for j in range(3) for i in range(2)]
    rows = "".join(
        f"{i + 1} {j + 1} {n + 1} {i + 0.5} {j + 0.5} {-2000 - n} {k(i, j) + 100 * n}\n" for i, j, n in cells
    )
    assert base(PETREL + rows, {"cells": [2, 3, 2], "size": [2, 3, 2]}) == true
    rows = "".join(f"{i / 3:.3f},{j / 3:.3f},{n},{k(i, j) + 100 * n}\n" for i, j, n in cells)
    assert base(rows, {"cells": [2, 3, 2], "size": [2 / 3, 1, 2]}) == true


def test_a_placed_grid_is_read_where_it_lies(base):
    text = table("x y k\n", xyk)
    assert base(text, {"cells": [2, 1], "size": [4, 1], "origin": [104, 51]}) == [13, 14]
    assert base(text, {"cells": [4, 3]}) == TRUE
    assert base(text, {"cells": [8, 3], "size": [8, 3]}) == np.repeat(TRUE, 2).tolist()
    beside = BOX | {"origin": [104, 50]}
    with pytest.raises(InputError, match=r"\[100, 108\] x \[50, 53\].*\[104, 112\] x \[50, 53\].*stretch"):
        base(text, beside)
    assert base(text, beside, stretch=True) == TRUE
    assert base(text, beside | {"active": "x < 108"}) == [3, 4, 13, 14, 23, 24]
    corner = BOX | {"size": [4, 3]}
    with pytest.raises(InputError, match="stretch = false"):
        base(table("x y k\n", lambda i, j: (2 * i + 1, j + 0.5, k(i, j))), corner | {"origin": [0, 0]})
    assert base(text, corner)[:4] == [1, 1, 2, 2]


@pytest.mark.parametrize("keys", [{}, {"scale": 1e-3}, {"scale": 50, "refine": 1}])
def test_an_incomplete_grid_makes_the_mesh(problem, keys):
    made = problem(table("x y k\n", xyk, skip=[(1, 1), (0, 2)]), {"file": "@"} | keys)
    i, j = np.floor((made.mesh.midpoints / keys.get("scale", 1) - [100, 50]) / [2, 1]).T
    assert made.medium.base.tolist() == k(i, j).tolist()
    assert made.mesh.volumes.sum() == pytest.approx(20 * keys.get("scale", 1) ** 2)


def test_cells_without_data(base):
    text = table("x y k\n", xyk, skip=[(1, 0), (1, 1), (1, 2)])
    with pytest.raises(InputError, match=r"no value.*at \(103, 50.5\).*fill"):
        base(text)
    assert base(text, fill=7)[:4] == [1, 7, 3, 4]
    assert base("1 2 3 -9999 5 6", {"cells": [3, 2], "active": {"file": "@"}}) == [1, 2, 3, 5, 6]


@pytest.mark.parametrize("mark", ["-99", "-999", "-9999", "-999.25", "1e21", "-1e21", "1e30", "-9966699"])
def test_marks_of_missing_values(problem, mark):
    mesh, row = {"cells": [4, 1]}, f"0\n{mark}\n0\n0\n"
    message = f"missing value {float(mark):.10g}".replace("+", r"\+")
    for content in (
        "log k (4x1x1)\n1\nk\n" + row,
        row,
        np.array([[0, float(mark), 0, 0]], np.float32).astype(float),
    ):
        with pytest.raises(InputError, match=message if isinstance(content, str) else "missing value"):
            problem(content, mesh, {"base": {"file": "@"}, "transform": "exp"})
    for content in ("t\n1\nk\n" + "1\n2\n3\n4\n" + row, np.array([[[1, 2, 3, 4]], [[1, float(mark), 1, 1]]])):
        with pytest.raises(InputError, match=f"realisation 2 .*{message}"):
            problem(content, mesh, {"kind": "ensemble", "files": "@"})


def test_a_mark_among_values_like_it_is_a_value(problem):
    medium = {"base": {"file": "@"}, "transform": "exp"}
    assert problem("-97 -99 -101 -98", {"cells": [4, 1]}, medium).medium.base.tolist() == [
        -97,
        -99,
        -101,
        -98,
    ]


def test_labels(base):
    assert base("0 255 -99 0", {"cells": [4, 1]}, values={0: 1, 255: 40, -99: 3}) == [1, 40, 3, 1]
    with pytest.raises(InputError, match="no number for 7; the file has 3 labels: 0, 7, 255"):
        base("0 255 7 0", {"cells": [4, 1]}, values={0: 1, 255: 40})


def test_headings_that_give_a_size_or_a_mark(base):
    assert base("# nx = 2, ny = 1\n1\n2\n", {"cells": [4, 1]}) == [1, 1, 2, 2]
    assert base("nodata = 0\n1\n0\n", {"cells": [2, 1]}, fill=5) == [1, 5]
    assert base("Run 3 of 2024, length scale = 0.1, map 1:5000\n1\n2\n", {"cells": [2, 1]}) == [1, 2]


SCATTERED = "x,y,k\n" + "".join(f"{x},{y},1\n" for x, y in np.random.default_rng(0).random((12, 2)))


@pytest.mark.parametrize(
    ("content", "mesh", "message"),
    [
        (SERIES, {"cells": [8, 2]}, 'axes = "xy".*axes = "yx"'),
        (SERIES, {"cells": [16, 4]}, "looks transposed"),
        (np.ones((4, 3, 2)), {"cells": [4, 3, 2]}, 'axes = "xyz"'),
        (SCATTERED, {"cells": [4, 3]}, "scattered"),
        (table("x y k\n", xyk) + "101 50.5 9\n", BOX, r"both lie at \(101, 50.5\)"),
        (table("x y k\n", xyk) + "1248 618 150\n", BOX, "row of totals"),
        (table("col row k\n", lambda i, j: (i, j, 1)), BOX, "from the north"),
        (table("i j k\n", lambda i, j: (j, i, 1)), BOX, "the other way round"),
        ("multiplier = 1e-5\n1 2\n3 4\n", {"cells": [2, 2]}, "may scale"),
        ("K (x 1e-5 m/s)\n1 2\n3 4\n", {"cells": [2, 2]}, "may scale"),
        ("grid of 4 x 1\n1\n2\n3\n4\n", {"cells": [2, 2]}, "mentions 4 x 1"),
        ("1 1\n-1 -1\n", {"cells": [2, 2], "active": {"file": "@"}}, "IDOMAIN.*IBOUND.*-1 = 0, 1 = 1"),
        (
            "x y k\n.25 .5 9\n.75 .5 9\n.25 5.5 1\n.75 5.5 1\n",
            {"cells": [2, 3], "size": [1, 10]},
            "thin ones",
        ),
    ],
    ids=lambda value: value[-20:] if isinstance(value, str) else "",
)
def test_refusals(problem, content, mesh, message):
    with pytest.raises(InputError, match=message):
        problem(content, mesh)


def test_ensembles_are_placed_as_fields_are(problem):
    def kappa(content, **keys):
        medium = {"kind": "ensemble", "files": "@", "draws": "realisations", **keys}
        return problem(content, BOX, medium).medium.kappa_of([0, 1]).tolist()

    both = [TRUE, [2 * value for value in TRUE]]
    assert kappa(table("t\n4\nx\ny\nsim1\nsim2\n", lambda i, j: (*xyk(i, j), 2 * k(i, j)))) == both
    assert kappa(table("t\n3\nx\ny\nk\n", xyk) + table("", lambda i, j: (XS[i], YS[j], 2 * k(i, j)))) == both
    x_first = np.reshape(both, (2, 3, 4)).transpose(0, 2, 1)
    assert kappa(x_first, axes="xy") == both
    with pytest.raises(InputError, match="looks transposed"):
        kappa(x_first)


@pytest.mark.parametrize("columns", [1, 3])
def test_rows_that_sum_up_a_table_are_not_samples(tmp_path, columns):
    def rows(values, last=""):
        lines = [",".join(f"{value:.5f}" for value in row) for row in values]
        (tmp_path / "t.csv").write_text(
            "".join(f"s{at},{line}\n" for at, line in enumerate(lines[:-1])) + f"{last},{lines[-1]}\n"
        )
        return len(read_table(tmp_path / "t.csv", "sampler.file").values)

    for seed in range(20):
        values = np.random.default_rng(seed).uniform(-1, 2, (8, columns))
        assert rows(values) == 8
        for summary in (values.sum(axis=0), values.mean(axis=0)):
            with pytest.raises(InputError, match="row 9 looks like a row of"):
                rows([*values, summary])
    with pytest.raises(InputError, match="'Average' under the table"):
        rows(values, "Average")
    assert rows([*product([1, 3], repeat=columns), [2] * columns]) == 2**columns + 1
    assert rows([*np.eye(columns), [1] * columns]) == columns + 1


def test_a_file_is_parsed_once_and_its_reading_is_shown(case, tmp_path, monkeypatch):
    opened, open_reader = [], grid_file.open_reader
    monkeypatch.setattr(grid_file, "open_reader", lambda path: opened.append(path) or open_reader(path))
    tables = case(
        table("x y k\n", xyk, skip=[(1, 1)]), {"file": "@"}, {"base": {"file": "@"}, "scale": {"file": "@"}}
    )
    study = Study(tables | {"sampler": {"samples": 2}})
    words = "4 x 3 cells in [100, 108] x [50, 53]; values 1 to 24; 1 missing"
    assert words in study.info()
    assert study.run(tmp_path / "out").summary["files"].keys() == {"mesh.file", "medium.base", "medium.scale"}
    page = (tmp_path / "out" / "report.html").read_text()
    assert words in page
    assert "<figcaption>Mean</figcaption>" in page
    assert len(opened) == 1


def test_two_grids_with_different_spacings_cannot_both_shape_the_box(problem, tmp_path):
    (tmp_path / "other.grdecl").write_text(LAYERS.replace("2*1 2*9", "2*4 2*6"))
    medium = {"base": {"file": "@"}, "scale": {"file": str(tmp_path / "other.grdecl"), "keyword": "PERMX"}}
    with pytest.raises(InputError, match=r"other.grdecl: medium.scale.*unequal along z"):
        problem(LAYERS, {"cells": [2, 1, 2], "size": [1, 1, 10]}, medium)
