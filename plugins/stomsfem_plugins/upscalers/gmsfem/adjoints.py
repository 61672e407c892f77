"""Loads whose solutions carry the errors of outputs that the case's own loads do not drive.

An output's error is the energy product of two errors: that of u, and that of its adjoint solution. So a well
that pumps nothing, or a flux across the main flow, is only accurate if the space also holds the adjoint.
"""

import numpy as np

from stomsfem_fx.fem import Constraints
from stomsfem_fx.interfaces import Floats, UpscalingContext


def adjoint_loads(context: UpscalingContext, constraints: Constraints) -> tuple[Floats, Floats]:
    """Nodal loads and Dirichlet values, for wells and for fluxes through inner surfaces or periodic sides."""
    fem, load = context.fem, context.loads[0]
    wells = len(fem.mesh.points) + np.arange(len(fem.couplings.wells) if fem.couplings else 0)
    is_special = (constraints.unity == 0) | np.isin(constraints.nodes, wells)
    rhs = np.zeros((len(load.outputs), len(fem.points)))
    values = np.zeros((len(load.outputs), len(is_special)))
    for row, output in enumerate(load.outputs):
        if output.flux_weights is not None and output.flux_weights[is_special].any():
            values[row] = output.flux_weights
        elif output.functional and output.functional.terminals:
            rhs[row] = output.functional.vector(fem) - (load.mean.vector(fem) if load.mean else 0)
    needed = rhs.any(axis=1) | values.any(axis=1)
    return rhs[needed], values[needed]
