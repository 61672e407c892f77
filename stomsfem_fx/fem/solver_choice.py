"""Which solver suits a fine problem, and its settings in PETSc."""

from stomsfem_fx.fem.petsc_system import Options

# Unknowns, by dimension, whose Cholesky factor takes about 1 GB and about 4 GB.
_FACTOR_IS_SMALL = {2: 1_200_000, 3: 150_000}
_FACTOR_FITS = {2: 5_000_000, 3: 450_000}
# In 3D a factorisation costs as much as one multigrid solve for every so many unknowns.
_UNKNOWNS_PER_SOLVE = 3_000
_CONTRAST_THAT_SLOWS_MULTIGRID = 1e6
_LOADS_WORTH_A_LARGE_FACTOR = 8
# Unknowns up to which it beats multigrid for many loads, by whether the contrast slows that.
_SUPERNODAL_PAYS_IN_3D = {False: 30_000, True: 250_000}


def methods_to_try(
    solver: str, dim: int, unknowns: int, right_hand_sides: int, ranks: int, contrast: float = 1
) -> list[str]:
    """The fastest method first, then the one to fall back on."""
    if solver == "lanes":  # the same kernel, for a single draw
        return ["supernodal", "direct"]
    if solver != "auto":
        return [solver]
    pays = dim == 2 or unknowns <= _UNKNOWNS_PER_SOLVE * (1 + right_hand_sides)
    if pays and unknowns <= _FACTOR_IS_SMALL[dim]:
        return ["direct", "multigrid"]
    is_slow = contrast > _CONTRAST_THAT_SLOWS_MULTIGRID and right_hand_sides >= _LOADS_WORTH_A_LARGE_FACTOR
    if is_slow and unknowns <= _FACTOR_FITS[dim]:
        return ["direct", "multigrid"]
    return ["multigrid", "direct"] if unknowns <= _FACTOR_FITS[dim] * ranks else ["multigrid"]


def snapshot_methods(solver: str, dim: int, unknowns: int, contrast: float) -> list[str]:
    """Likewise for a dozen loads at once, where multigrid serves eight of them in one pass."""
    if solver != "auto":
        return ["multigrid"] if solver == "multigrid" else ["supernodal", "direct"]
    if unknowns > _FACTOR_FITS[dim]:
        return ["multigrid"]
    if dim == 2 or unknowns <= _SUPERNODAL_PAYS_IN_3D[contrast > _CONTRAST_THAT_SLOWS_MULTIGRID]:
        return ["supernodal", "direct", "multigrid"]
    return ["multigrid", "supernodal"]


def petsc_options(method: str, dim: int, unknowns: int) -> Options:
    if method == "direct":
        minimum_fill, metis = 2, 5
        return {
            "ksp_type": "preonly",
            "pc_type": "cholesky",
            "pc_factor_mat_solver_type": "mumps",
            # Nested dissection takes longer to find, and gives a cheaper factor only on large meshes.
            "mat_mumps_icntl_7": minimum_fill if unknowns <= (300_000 if dim == 2 else 2_000) else metis,
            "mat_mumps_icntl_8": 0,  # Cholesky gains nothing from scaling
        }
    return {
        "ksp_type": "cg",
        "ksp_max_it": 2000,
        "ksp_atol": 0.0,
        "pc_type": "gamg",
        # Without it aggregates straddle jumps in kappa, and CG stalls at high contrast.
        "pc_gamg_threshold": 0.02 if dim == 2 else 0.01,
        "pc_gamg_esteig_ksp_max_it": 5,
        "mg_levels_ksp_type": "richardson",
        "mg_levels_ksp_max_it": 1,
        "mg_levels_pc_type": "sor",
    }
