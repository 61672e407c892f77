"""Small runs with PETSc and with the lanes. As a script under mpirun, it compares them for each upscaler."""

import sys

import numpy as np
from mpi4py import MPI

from stomsfem_fx import RunError, Study

PETSC = ["solvers.cell=petsc", "solvers.coarse=petsc"]
METHODS = {
    "msfem": ['upscaler={name="msfem", oversampling=2}', "surrogate.name=direct"],
    "reduced": ['upscaler={name="msfem", boundary="oscillatory"}', "surrogate.name=reduced-basis"],
    "gmsfem": ['upscaler={name="gmsfem"}', "surrogate.name=direct"],
    "averaging": ['upscaler={name="averaging"}'],
    "flow": ['upscaler={name="averaging", mean="flow"}', "surrogate.name=direct"],
    "spectral": ['upscaler={name="spectral", eigenfunctions=2, harmonic=true}', "surrogate.name=direct"],
    "lod": ['upscaler={name="lod"}', "surrogate.name=direct"],
}


def run(case, *settings, comm=MPI.COMM_WORLD):
    small = ["mesh.cells=[12,12]", "coarse.blocks=[3,3]", "sampler.samples=3", "check.samples=0"]
    return Study(case, [*small, *settings], comm).run()


def assert_same(found, expected):
    found, expected = found.estimate, expected.estimate
    np.testing.assert_allclose(found.mean, expected.mean, rtol=1e-9)
    if MPI.COMM_WORLD.rank:  # only the first rank gets the fields
        return
    np.testing.assert_allclose(found.field_mean, expected.field_mean, rtol=0, atol=1e-12)
    # Variances, since a standard deviation that should be zero is the square root of round-off.
    np.testing.assert_allclose(found.field_std**2, expected.field_std**2, rtol=1e-8, atol=1e-18)


def compare(case):
    for name in ("msfem", "gmsfem", "averaging", "lod"):
        assert_same(run(case, *METHODS[name], *PETSC), run(case, *METHODS[name], comm=MPI.COMM_SELF))
    shared = [*METHODS["averaging"], "check.samples=2", "fine.ranks=2"]
    tuned = run(case, *shared, 'solvers.petsc_options.fine={pc_type="bjacobi", sub_pc_type="icc"}').summary
    assert not any("PETSc" in warning for warning in tuned["warnings"])
    for name, own in run(case, *shared).summary["loads"]["default"].items():
        np.testing.assert_allclose(tuned["loads"]["default"][name]["interval"], own["interval"], rtol=1e-8)
    try:
        run(case, *shared, 'solvers.petsc_options.fine={ksp_type="preonly", pc_type="jacobi"}')
    except RunError as error:
        return "backward error" in str(error)
    return False


if __name__ == "__main__":
    assert compare(sys.argv[1])
