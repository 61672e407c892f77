"""A mesh from a data file gives the exact flow on two ranks."""

import pytest

# Two whole rows of 8 and 4 mD, and between them one active cell that joins neither.
DECK = "DIMENS\n4 5 1 /\nDXV\n1 2 3 4 /\nDYV\n1 1 1 1 3 /\nDZV\n2 /\nPERMX\n4*8 12*2 4*4 /\n"
ACTIVE = "ACTNUM\n4*1 4*0 0 1 0 0 4*0 4*1 /\n"
RUN = """
from stomsfem_fx import Study

mesh = {"file": "A.DATA", "refine": 1}
medium = {"scale": {"file": "A.DATA", "keyword": "PERMX"}, "modes": {"a": {"shape": 1, "uniform": [1, 3]}}}
held = [{"on": "left", "value": 1}, {"on": "right", "value": 0}]
case = {"mesh": mesh, "medium": medium, "loads": {"default": {"dirichlet": held}}}
case |= {"outputs": {"q": {"flux": "right"}, "u": {"mean": 1}}, "coarse": {"blocks": [2, 2, 1]}}
case |= {"upscaler": {"name": "gmsfem"}, "sampler": {"name": "points", "file": "a.csv"}}
result = Study(case).run()

from mpi4py import MPI

if MPI.COMM_WORLD.rank == 0:
    print(*result.estimate.mean)
"""


def test_a_graded_deck_with_a_closed_pore(tmp_path, launch):
    (tmp_path / "A.DATA").write_text(DECK + ACTIVE)
    (tmp_path / "a.csv").write_text("a\n1.5\n2.5\n2.75\n")
    run = launch("python", "-c", RUN, ranks=2, cwd=tmp_path)
    assert run.returncode == 0, run.stderr
    flow, mean = map(float, run.stdout.splitlines()[-1].split())
    assert (flow, mean) == pytest.approx((2.25 * (8 * 1 + 4 * 3) * 2 / 10, 0.5), rel=1e-4)
