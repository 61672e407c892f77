"""The Karhunen-Loeve expansion on the whole mesh."""

from collections.abc import Sequence

import numpy as np

from stomsfem_fx.interfaces import Comm, Ints, Parametrization, on_root
from stomsfem_fx.media import AffineMedium, Medium, global_expansion
from stomsfem_plugins.parametrizers.global_modes import GlobalModes, parametrization_of, unmixed
from stomsfem_plugins.parametrizers.truncating import Truncating


class GlobalKL(Truncating):
    """Expands beta in the KL functions of the whole mesh: the fewest variables, but each touches every patch.

        beta(x) = mean(x) + sum over k of sqrt(lambda_k) xi_k f_k(x),

    where lambda_k and f_k are the eigenpairs of the covariance (Hou, Li and Zhang, section 2.1). The sum
    stops once the lambda_k add up to the share ``energy`` of the variance, or after ``terms`` terms. The xi_k
    are uncorrelated, and independent for a Gaussian medium.
    """

    name = "global-kl"

    def parametrize(self, comm: Comm, medium: Medium, patches: Sequence[Ints]) -> Parametrization:
        eigenvalues, directions, _ = on_root(comm, lambda: global_expansion(medium, self.truncation))
        supports = [np.arange(len(directions))] * len(patches)
        if isinstance(medium, AffineMedium) and len(directions):
            distinct = np.diff(eigenvalues, prepend=np.inf) < -1e-7 * eigenvalues
            directions = unmixed(directions, np.cumsum(distinct))
            involves = np.abs(directions) > 1e-10
            supports = [
                np.flatnonzero(involves[:, medium.variables_on(cells)].any(axis=1)) for cells in patches
            ]
        return parametrization_of(GlobalModes(medium, directions), patches, supports)
