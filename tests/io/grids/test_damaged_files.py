import io
from contextlib import suppress

import numpy as np
import pytest

from stomsfem_fx.case import load_case
from stomsfem_fx.errors import InputError
from stomsfem_fx.io.grids.grid_file import read_grid
from stomsfem_fx.io.grids.tables import read_table


def packed(save):
    buffer = io.BytesIO()
    save(buffer, np.ones((2, 2)))
    return buffer.getvalue()


SAMPLES = {
    "grdecl": b"SPECGRID\n2 2 1 1 F /\nK\n1 2*3 4 / -- c\n"
    b"BOX\n1 1 1 2 1 1 /\nMULTIPLY\n'K' 2 1* 1 /\n/\nENDBOX\n",
    "gslib": b"title\n2 2 2 1\nK\nphi\n1 2\n3 4\n5 6\n7 8\n",
    "table": b'Title\n,K,"note"\n0,1.5,a\n1,2,\n2,3e1,b\n3,4,\n',
    "column": b"1,5\n2\n3,25\n4\n",
    "npy": packed(np.save),
    "npz": packed(np.savez_compressed),
    "case": b'mesh={cells=[2,2]}\n[medium]\nscale=["x",{file="a"}]\nmodes.a={shape=1,normal=[0,1]}\n',
}
PIECES = [b"", *(bytes([byte]) for byte in b"\n /*'\",;.-09e#[=\t\0\xff"), b"\n/\n", b"99999999999"]


@pytest.mark.parametrize("kind", SAMPLES)
def test_damage_gives_values_or_a_message_and_never_a_crash(tmp_path, kind):
    random, path = np.random.default_rng(0), tmp_path / "file"
    for _ in range(150):
        content = bytearray(SAMPLES[kind])
        for _ in range(random.integers(1, 4)):
            start = random.integers(len(content) + 1)
            content[start : start + random.choice([0, 1, 1, 5, 999])] = PIECES[random.integers(len(PIECES))]
        path.write_bytes(content)
        if kind == "case":
            with suppress(InputError):
                assert load_case(path).path == path
            continue
        with suppress(InputError):
            assert np.isfinite(read_table(path, "key").values).all()
        for choice in ({}, {"keyword": "K"}, {"column": 1}):
            with suppress(InputError):
                assert read_grid(path, "key", default=(2, 2), **choice).ndim == 3
