"""Generated decks, read by this package and by the simulator's own parser."""

import numpy as np
import pytest

from stomsfem_fx.io.grids.decks.readers import DeckReader
from stomsfem_fx.io.grids.reader import Request

parser = pytest.importorskip("opm.io.parser")
ecl_state = pytest.importorskip("opm.io.ecl_state")

MILLIDARCY = 9.869232667160130e-16
PERMS = ("PERMX", "PERMY", "PERMZ")
FUNCTIONS = ("MULTA", "POLY", "INV", "MULTX", "ADDX", "COPY", "MAXLIM", "MINLIM", "MULTP", "ABS", "MULTIPLY")


def array(name, values):
    return f"{name}\n" + "\n".join(map(str, np.ravel(values))) + " /\n"


def both(path):
    return DeckReader(path), ecl_state.EclipseState(parser.Parser().parse(str(path)))


class Writer:
    def __init__(self, seed, folder):
        self.rng, self.folder, self.files = np.random.default_rng(seed), folder, 0
        self.cells = self.rng.integers(1, 5, 3)

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def number(self):
        return round(self.rng.uniform(0.5, 3), 2)

    def values(self, name, count, defaults=False):
        words = []
        while count:
            run = self.rng.integers(1, min(count, 3) + 1)
            value = "" if defaults and self.rng.random() < 0.3 else self.number()
            words.append(value if run == 1 and value else f"{run}*{value}")
            count -= run
        text = "".join(f"{word}{self.pick(' ', '\n', '\t', ' -- 7 /\n')}" for word in words)
        return f"{name}{self.pick('', ' -- note', ' some words')}\n{text}/{self.pick('', ' note')}\n"

    def box(self):
        return np.sort(self.rng.integers(1, self.cells + 1, (2, 3)), axis=0).T

    def bounds(self):
        return self.pick("6*", " ".join(self.pick(str(end), str(end), "1*") for end in self.box().ravel()))

    def record(self, keyword):
        one, other = self.rng.permutation(PERMS)[:2]
        operand = f"'{other}'" if keyword.startswith("COPY") else self.number()
        function = f"{self.pick(*FUNCTIONS)} {other} {self.number()} {self.pick(0.5, 1.5)}"
        region = self.rng.integers(1, 3)
        if keyword == "OPERATE":
            return f"{one} {self.bounds()} {function} /\n"
        if keyword == "OPERATER":
            return f"{one} {region} {function} {self.pick('', 'MULTNUM')} /\n"
        if keyword.endswith("REG"):
            return f"{one} {operand} {region} {self.pick('', 'M', 'F', 'O')} /\n"
        return f"{one} {operand} {self.pick('', self.bounds(), self.bounds())} /\n"

    def edit(self):
        keyword = self.pick(
            *("EQUALS", "ADD", "MULTIPLY", "COPY", "MINVALUE", "MAXVALUE", "OPERATE", "OPERATER"),
            *("EQUALREG", "ADDREG", "MULTIREG", "COPYREG"),
        )
        return f"{keyword}\n{''.join(self.record(keyword) for _ in range(self.pick(1, 2, 3)))}/\n"

    def step(self):
        kind, box = self.pick("edit", "edit", "box", "skip", "include"), self.box()
        if kind == "box":
            values = self.values("PERMX", np.prod(np.diff(box) + 1), defaults=True)
            return array("BOX", box) + values + self.edit() + "ENDBOX\n"
        if kind == "skip":
            return f"{self.pick('SKIP', 'SKIP100', 'SKIP300')}\n{self.edit()}ENDSKIP\n"
        if kind == "include":
            self.files += 1
            ending = self.pick("", "", "", "", "ENDINC\n" + self.edit(), "END\n")
            (self.folder / "parts" / f"{self.files}.inc").write_text(self.edit() + ending)
            return f"INCLUDE\n '{self.pick('$PARTS', 'parts')}/{self.files}.inc' /\n"
        return self.edit()

    def deck(self):
        (ni, nj, nk), count = self.cells, self.cells.prod()
        (self.folder / "parts").mkdir()
        text = "RUNSPEC =====\nTITLE\nGRID of its own\nOIL\nWATER\nPATHS\n'PARTS' 'parts' /\n/\nTABDIMS\n/\n"
        text += array("DIMENS", self.cells) + self.pick("METRIC\n", "FIELD\n")
        text += self.pick("", "GRIDOPTS\nYES 2 /\n") + "GRID\n"
        text += "".join(f"{name}\n{count}*0.5 /\n" for name in ("DX", "DY", "DZ", "PORO"))
        text += f"TOPS\n{ni * nj}*9 /\n"
        for name in ("MULTNUM", "FLUXNUM", "OPERNUM"):
            text += array(name, self.rng.integers(1, 3, count))
        steps = self.pick(0, 6, 6, 6)  # opm does no arithmetic on values that it copied down
        for name in PERMS:
            layers = nk if steps else self.rng.integers(1, nk + 1)
            text += f"BOX\n1 {ni} 1 {nj} 1 {layers} /\n{self.values(name, ni * nj * layers)}ENDBOX\n"
        text += "".join(self.step() for _ in range(steps))
        return (
            text
            + "PROPS\nDENSITY\n900 1000 1 /\nSOLUTION\nRPTRST\nBASIC=2\nPERMX 1 /\nSCHEDULE\nTSTEP\n1 /\n"
        )


@pytest.mark.parametrize("seed", range(40))
def test_edited_arrays(tmp_path, seed):
    (tmp_path / "A.DATA").write_text(Writer(seed, tmp_path).deck())
    reader, state = both(tmp_path / "A.DATA")
    for name in PERMS:
        expected = state.field_props().get_double_array(name) / MILLIDARCY
        np.testing.assert_allclose(reader.read(Request(keyword=name)).values.ravel(), expected, rtol=1e-10)


@pytest.mark.parametrize("kind", ["sizes", "vectors", "surface", "dip", "corners", "left-handed"])
def test_cell_volumes_and_depths(tmp_path, kind):
    rng = np.random.default_rng(len(kind))
    dx, dy, dz = (rng.uniform(1, 5, count) for count in (4, 3, 2))
    x, y, z = (np.append(0, np.cumsum(sizes)) for sizes in (dx, dy, dz))
    vectors = array("DXV", dx) + array("DYV", dy) + array("DZV", dz)
    top = np.stack([*np.meshgrid(x, -y if kind == "left-handed" else y), np.zeros((4, 5))], axis=-1)
    depths = 50 + z[:, None, None] + rng.uniform(0, 0.4, (3, 4, 5))
    for axis in range(3):
        depths = np.delete(np.repeat(depths, 2, axis), [0, -1], axis)
    geometry = {
        "sizes": array("DX", np.tile(dx, 3))
        + array("DY", np.repeat(dy, 4))
        + array("DZ", np.repeat(dz, 12))
        + "TOPS\n12*50 /\n",
        "vectors": vectors + "TOPS\n12*50 /\n",
        "surface": vectors + array("DEPTHZ", rng.uniform(50, 52, 20)),
        "dip": vectors + array("TOPS", np.tile(50 + 0.2 * (x[1:] - dx / 2), 3)),
    }.get(kind, array("COORD", np.stack([top, top + np.array([9, 4, 99])], axis=2)) + array("ZCORN", depths))
    inactive = "EQUALS\nACTNUM 0 1 1 1 1 1 1 /\nPORO 0 4 4 3 3 2 2 /\nNTG 0 2 2 1 1 2 2 /\n/\n"
    properties = "PORO\n24*0.2 /\n" + array("PERMZ", np.arange(1, 25)) + inactive
    (tmp_path / "A.DATA").write_text("RUNSPEC\nDIMENS\n4 3 2 /\nGRID\n" + geometry + properties)
    reader, state = both(tmp_path / "A.DATA")
    mesh, grid = reader.mesh(), state.grid()
    active = np.round(state.field_props().get_double_array("PERMZ") / MILLIDARCY).astype(int) - 1
    assert len(active) == 21
    np.testing.assert_allclose(mesh.volumes, grid.getCellVolume()[active], rtol=1e-9)
    np.testing.assert_allclose(mesh.midpoints[:, 2], grid.getCellDepth()[active], rtol=1e-9)
