"""An affine medium's own variables."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import diags_array

from stomsfem_fx.interfaces import Comm, Floats, InputError, Ints, LocalMedium, Parametrization, Parametrizer
from stomsfem_fx.media import AffineMedium, Draws, Medium


class Given(Parametrizer):
    """Uses an affine medium's own variables: each patch gets those whose modes touch it.

    The medium already has the form of Hou, Li and Zhang, equation (8), so nothing is approximated.
    """

    name = "given"

    def parametrize(self, comm: Comm, medium: Medium, patches: Sequence[Ints]) -> Parametrization:
        if not isinstance(medium, AffineMedium):
            raise InputError(
                "given needs an affine medium; use local-kl, global-kl, ismd or sparse-pca",
                "parametrizer.name",
            )
        return GivenModes(medium, patches)


class GivenModes(Parametrization):
    def __init__(self, medium: AffineMedium, patches: Sequence[Ints]) -> None:
        self.laws = medium.laws
        self._medium, self._patches = medium, patches

    def local_medium(self, patch: int) -> LocalMedium:
        medium, cells = self._medium, self._patches[patch]
        variables, modes = medium.modes_on(cells)
        return LocalMedium(self.laws[variables], medium.base[cells], modes, medium.transform)

    def variables(self, patch: int) -> Ints:
        return self._medium.variables_on(self._patches[patch])

    def kappa(self, draws: Draws) -> Floats:
        return self._medium.transform(self._medium.beta(draws.values))

    def project(self, kappa: Floats) -> Floats:
        """Least squares over the whole mesh. Where modes overlap entirely, the values nearest the means."""
        from scipy.sparse.linalg import splu

        medium = self._medium
        residual = medium.fluctuation(kappa)
        values = np.tile(self.laws.mean, (len(residual), 1))
        if len(self.laws):
            weighted = medium.modes * medium.mesh.volumes
            gram = weighted @ medium.modes.T
            ridge = diags_array(np.where(gram.diagonal() > 0, 1e-10 * gram.diagonal(), 1.0))
            factor = splu((gram + ridge).tocsc())
            for _ in range(2):  # the second pass undoes the ridge
                step = factor.solve(weighted @ residual.T).T
                values, residual = values + step, residual - step @ medium.modes
        return self.local_values(values)

    def names(self) -> Sequence[str]:
        return self._medium.names
