"""What is shared between blocks, between runs and between ranks."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stomsfem_plugins.upscalers.dirichlet_traces import DirichletTraces

FINE_BLOCKS = {"mesh": {"cells": [72, 72]}, "coarse": {"blocks": [12, 12]}}
WELL = "1e3*(abs(x - 0.38) + abs(y - 0.55) < 0.02) - 1e3*(abs(x - 0.46) + abs(y - 0.55) < 0.02)"


@pytest.fixture(scope="module")
def trained(make_case, upscale):
    return upscale(make_case(**FINE_BLOCKS))


@pytest.fixture(scope="module")
def stored_model(make_case, compare, tmp_path_factory):
    folder = tmp_path_factory.mktemp("model")
    compare(make_case(**FINE_BLOCKS), folder, draws=1)
    return (folder / "model.h5").read_bytes()


def test_a_periodic_medium_has_few_distinct_blocks(make_case, upscale):
    disc = "((10*x) % 1 - 0.5)**2 + ((10*y) % 1 - 0.5)**2 < 0.1"
    modes = {"discs": {"shape": disc, "per": "floor(10*x) + 10*floor(10*y)", "loguniform": [0.1, 100]}}
    medium = {"kind": "affine", "base": 0.1, "modes": modes}
    _, problems = upscale(make_case(mesh={"cells": [60, 60]}, coarse={"blocks": [10, 10]}, medium=medium))
    assert len(set(problems.reshape(10, 10)[2:-2, 2:-2].ravel())) == 1
    assert len(set(problems)) <= 25


@pytest.mark.parametrize(("source", "level"), [(1, 0), (-3, 2), ("1 + x", 0), ("exp(x*y)", 0), ("y", 5)])
def test_smooth_new_loads_change_no_block(make_case, upscale, trained, source, level):
    space, problems = trained
    case = make_case(source, {"boundary": level}, **FINE_BLOCKS)
    assert (upscale(case, space.arrays(), may_solve=False)[1] == problems).all()


def test_new_dirichlet_values_change_only_boundary_blocks(make_case, upscale, trained):
    space, problems = trained
    case = make_case(1, {"boundary": "x + 2*y"}, **FINE_BLOCKS)
    changed = (upscale(case, space.arrays(), may_solve=False)[1] != problems).reshape(12, 12)
    assert changed.any()
    assert not changed[1:-1, 1:-1].any()


def test_wells_enrich_only_their_surroundings_and_only_once(make_case, upscale, trained):
    space, problems = trained
    case = make_case(WELL, **FINE_BLOCKS)
    enriched, new_problems = upscale(case, space.arrays())
    assert enriched.size > space.size
    assert 0 < np.mean(new_problems != problems) < 0.4
    assert (upscale(case, enriched.arrays(), may_solve=False)[1] == new_problems).all()


@pytest.mark.parametrize(
    ("source", "value"),
    [("sin(pi*x)*sin(pi*y)", 0), ("cos(12*x)", 0), (WELL, 0), (0, "x*y"), (0, "sin(30*(x + y)) > 0")],
)
def test_a_stored_space_meets_the_tolerance_for_any_load(
    make_case, compare, stored_model, tmp_path, source, value
):
    (tmp_path / "model.h5").write_bytes(stored_model)
    assert compare(make_case(source, {"boundary": value}, **FINE_BLOCKS), tmp_path)[0] <= 1e-3


def test_a_space_of_another_format_is_trained_again(make_case, upscale):
    case = make_case(mesh={"cells": [18, 18]})
    assert (upscale(case, {"format": np.array([0])})[1] == upscale(case)[1]).all()


@pytest.mark.parametrize("solver", ["auto", "multigrid"])
def test_ranks_agree(make_case, launch, solver):
    case = make_case(mesh={"cells": [8, 8, 8]}, coarse={"blocks": [2, 2, 2]}, fine={"solver": solver})
    script = (
        "import json, sys, stomsfem_fx; from mpi4py import MPI\n"
        "case = json.loads(sys.argv[1])\n"
        "models = [stomsfem_fx.Study(case, comm=comm).build() for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)]\n"
        "shared, alone = (model.solutions(model.draw(3)) for model in models)\n"
        "worst = MPI.COMM_WORLD.allreduce(abs(shared - alone).max() / abs(alone).max(), MPI.MAX)\n"
        "MPI.COMM_WORLD.rank or print(worst)"
    )
    done = launch("python", "-c", script, json.dumps(case), ranks=3)
    assert done.returncode == 0, done.stderr
    assert float(done.stdout) <= 1e-10


@given(st.lists(st.integers(0, 4), min_size=1, max_size=20), st.integers(0, 6), st.integers(0, 99))
def test_dirichlet_data_are_held_exactly(labels, count, seed):
    pieces = np.unique(labels, return_inverse=True)[1]
    random = np.random.default_rng(seed)
    data = 300 + random.standard_normal((count, len(pieces))) * 10.0 ** random.integers(-12, 4, (count, 1))
    traces = DirichletTraces(pieces, data)
    assert traces.matrix.shape[1] <= len(pieces)
    for values in (*data, pieces + 1.0):
        np.testing.assert_allclose(
            traces.matrix @ traces.lift(values), values, atol=1e-11 * abs(values).max()
        )
