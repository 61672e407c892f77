"""Which method suits a fine problem. It depends on sizes and never on the clock, so reruns agree."""

from stomsfem_fx.case.solver_spec import FineSpec
from stomsfem_fx.fem import work
from stomsfem_fx.fem.discretisation import Discretisation

# Unknowns, by dimension, whose Cholesky factor takes about 1 GB and about 4 GB.
_FACTOR_IS_SMALL = {2: 1_200_000, 3: 150_000}
_FACTOR_FITS = {2: 5_000_000, 3: 450_000}
# In 3D MUMPS's factorisation costs as much as one multigrid solve for every so many unknowns.
_UNKNOWNS_PER_SOLVE = 3_000
# Multigrid's iterations grow with the contrast and are paid for each load; a factorisation is paid once.
_CONTRAST_THAT_SLOWS_MULTIGRID, _LOADS_WORTH_A_LARGE_FACTOR = 1e6, 8
# Unknowns up to which it beats multigrid in lanes for a dozen loads, by whether the contrast slows that.
_SUPERNODAL_PAYS_IN_3D = {False: 30_000, True: 250_000}
# Multigrid's price is that of a mild medium. A contrast slows it, and does not slow a factorisation.
_DIRECT_ADVANTAGE = 1.5
# Speed alone should not take more memory than an ordinary workstation can spare.
_MOST_BYTES_FOR_SPEED = 6e9


def fastest_solver(fem: Discretisation, fine: FineSpec) -> str:
    """The value of ``fine.solver`` for sampling the fine model, unless the case says how to solve it."""
    if "solver" in fine.model_fields_set or fine.ranks > 1 or fem.solvers.fine.has_own_options:
        return fine.solver
    is_faster = work.fine_solve(fem.mesh, "lanes") < _DIRECT_ADVANTAGE * work.fine_solve(fem.mesh, "auto")
    return "lanes" if is_faster and work.fine_bytes(fem.mesh, "lanes") < _MOST_BYTES_FOR_SPEED else "auto"


def methods_to_try(
    solver: str, dim: int, unknowns: int, loads: int, ranks: int, contrast: float, own_kernels: bool
) -> list[str]:
    """The methods of a `SolverChain` for one value of ``fine.solver``: the fastest, then the fallbacks.

    With ``own_kernels`` this package's kernels stand in for PETSc's, which pays for many loads at once.
    """
    factorise = ["supernodal", "direct"] if own_kernels or solver in ("supernodal", "lanes") else ["direct"]
    iterate = ["lane multigrid" if own_kernels else "multigrid"]
    if solver != "auto":
        return iterate if solver == "multigrid" else factorise
    if unknowns > _FACTOR_FITS[dim] * ranks:
        return iterate
    is_slow = contrast > _CONTRAST_THAT_SLOWS_MULTIGRID
    if own_kernels and dim == 3:
        most = _SUPERNODAL_PAYS_IN_3D[is_slow]
    elif own_kernels or (is_slow and loads >= _LOADS_WORTH_A_LARGE_FACTOR):
        most = _FACTOR_FITS[dim]
    else:
        most = (
            _FACTOR_IS_SMALL[2] if dim == 2 else min(_FACTOR_IS_SMALL[3], _UNKNOWNS_PER_SOLVE * (1 + loads))
        )
    return factorise + iterate if unknowns <= most else iterate + factorise
