"""A user's script with a distributed mesh gives the same numbers on any number of ranks."""

import numpy as np
import pytest
import ufl
from mpi4py import MPI  # isort: split

from dolfinx import fem
from dolfinx import mesh as dmesh

from stomsfem_fx import InputError, Study
from tests.fem.native.test_output_forms import user_form

FLOW = {"default": {"dirichlet": [("left", 1), ("right", 0)]}}


def layered(comm, ghosts=dmesh.GhostMode.shared_facet):
    """Layers with kappa = 1 and 10 in series. Only owned values are set."""
    square = dmesh.create_unit_square(comm, 8, 8, ghost_mode=ghosts)
    k = fem.Function(fem.functionspace(square, ("DG", 0)))
    k.interpolate(lambda x: np.where(x[0] < 0.5, 1.0, 10.0))
    k.x.array[k.function_space.dofmap.index_map.size_local :] = np.nan
    return square, k


def study(comm, square, base, outputs=None, **mesh):
    tables = {"medium": {"base": base}, "loads": FLOW, "outputs": outputs or {"q": {"flux": "right"}}}
    tables["sampler"] = {"samples": 2}
    return Study({"mesh": {"dolfinx": square, **mesh}, **tables}, comm=comm)


def exact(x):
    return np.where(x[0] < 0.5, 1 - x[0] * 20 / 11, (1 - x[0]) * 2 / 11)


def layers_in_series(comm):
    square, k = layered(comm)
    expression = ufl.conditional(ufl.SpatialCoordinate(square)[0] < 0.5, 1.0, 10.0)
    for base, flux in ((k, 20 / 11), (expression, 20 / 11), (fem.Constant(square, 2.0), 2)):
        summary = study(comm, square, base).run(fine=True).summary
        assert summary["loads"]["default"]["q"]["mean"] == pytest.approx(flux, rel=1e-9)


def results_on_the_users_mesh(comm):
    square, k = layered(comm)
    result = study(comm, square, k, refine=1, active="y < 0.7").run(fine=True)
    if comm.rank == 0:  # as released programs do
        result.mean_function()
    mean, std = result.mean_function(), result.std_function()
    x = mean.function_space.tabulate_dof_coordinates().T
    assert mean.function_space.mesh is square
    np.testing.assert_allclose(mean.x.array, np.where(x[1] < 0.7, exact(x), np.nan), atol=1e-12)
    assert np.nanmax(std.x.array, initial=0) < 1e-12
    whole = result.mean_function(on_fine_mesh=True)
    assert len(whole.x.array) == 17 * 12
    np.testing.assert_allclose(
        whole.x.array, exact(whole.function_space.tabulate_dof_coordinates().T), atol=1e-12
    )


def same_problem_as_in_serial(comm):
    def keys(comm, square, k):
        cubic = fem.Function(fem.functionspace(square, ("Lagrange", 3)))
        cubic.x.array[:] = np.nan
        owned = cubic.function_space.dofmap.index_map.size_local
        cubic.x.array[:owned] = 1 + cubic.function_space.tabulate_dof_coordinates()[:owned, 0] ** 3
        found = study(comm, square, k, {"f": {"form": user_form(square)}, "i": {"integral": cubic}}, refine=1)
        return found.medium.fingerprint(), [
            own.functional.vector(found.fem) for own in found.loads[0].outputs
        ]

    serial = keys(MPI.COMM_SELF, *layered(MPI.COMM_SELF))
    for objects in (layered(comm), layered(comm, dmesh.GhostMode.none), layered(MPI.COMM_SELF)):
        found = keys(comm, *objects)
        assert found[0] == serial[0]
        np.testing.assert_allclose(found[1], serial[1], atol=1e-12)


def faults_of_one_rank_reach_all(comm):
    square, k = layered(comm)
    with pytest.raises(InputError, match=r"medium.base: .*pass the dolfinx.fem.Function itself"):
        study(comm, square, k.x.array)
    with pytest.raises(InputError, match=r"outputs.f.form: .*ZeroDivisionError"):
        study(comm, square, k, {"f": {"form": lambda u: 1 / comm.rank * u * ufl.dx}})
    with pytest.raises(InputError, match=r"medium.base: differs from rank to rank"):
        study(comm, square, fem.Constant(square, 1.0 + comm.rank))
    k.x.array[0] = np.nan if comm.rank == 1 else 1
    with pytest.raises(InputError, match=r"medium.base: .*NaN"):
        study(comm, square, k)


def test_results_on_the_users_mesh():
    results_on_the_users_mesh(MPI.COMM_SELF)


@pytest.mark.parametrize("ranks", [2, 3])
def test_on_several_ranks(launch, root, ranks):
    done = launch(
        "python",
        "-m",
        "mpi4py",
        "-m",
        "tests.fem.native.test_distributed",
        cwd=root,
        ranks=ranks,
        timeout=120,
    )
    assert done.returncode == 0, done.stderr


if __name__ == "__main__":
    layers_in_series(MPI.COMM_WORLD)
    if MPI.COMM_WORLD.size == 3:
        results_on_the_users_mesh(MPI.COMM_WORLD)
        same_problem_as_in_serial(MPI.COMM_WORLD)
        faults_of_one_rank_reach_all(MPI.COMM_WORLD)
