"""Sparse principal components, by rotating the modes of the KL expansion and cutting each off where it is
small."""

from collections.abc import Sequence

import numpy as np

from stomsfem_fx.interfaces import Comm, Ints, Parametrization, on_root
from stomsfem_fx.media import Medium, Truncation, global_expansion
from stomsfem_plugins.parametrizers.combined import own_if_as_sparse
from stomsfem_plugins.parametrizers.global_modes import GlobalModes, parametrization_of
from stomsfem_plugins.parametrizers.patch_energies import PatchEnergies, check_size
from stomsfem_plugins.parametrizers.truncating import Truncating

_MAX_OWN_VARIABLES = 1500
"""Up to this many, an affine medium's own variables are tried as well. That takes dense matrices."""


class SparsePCA(Truncating):
    """Finds few global variables that each touch few patches, for a covariance of any kind.

    Hou, Li and Zhang name sparse PCA in section 2.1.2 as an alternative to the ISMD. This variant rotates and
    truncates. It takes the modes G of the global KL expansion, and seeks an orthogonal R for which the fewest
    (mode, patch) pairs of R G hold the share ``energy`` of the variance. A rotation leaves the variables
    uncorrelated. The other pairs are dropped. `PatchEnergies.sparsest` gives the iteration and its stopping
    rule.
    """

    name = "sparse-pca"

    def parametrize(self, comm: Comm, medium: Medium, patches: Sequence[Ints]) -> Parametrization:
        modes, wanted = modes_to_rotate(comm, medium, self.truncation)
        if len(modes) == 0:
            return parametrization_of(modes, patches, [np.arange(0)] * len(patches))
        check_size(len(modes), patches)
        energies = PatchEnergies(comm, modes, patches)
        result = energies.parametrization(on_root(comm, lambda: energies.sparsest(wanted)), wanted)
        if result.supports_collocation or self.terms or medium.field.size > _MAX_OWN_VARIABLES:
            return result
        identity = np.eye(medium.field.size)
        own = PatchEnergies(comm, GlobalModes(medium, identity), patches).parametrization(identity, wanted)
        return own_if_as_sparse(own, result, len(patches))


def modes_to_rotate(comm: Comm, medium: Medium, truncation: Truncation) -> tuple[GlobalModes, float]:
    """The modes of a KL expansion that loses half of what may be lost, and the energy to keep in the end."""
    wider = Truncation((1 + truncation.energy) / 2, truncation.terms)
    eigenvalues, directions, total = on_root(comm, lambda: global_expansion(medium, wider))
    return GlobalModes(medium, directions), truncation.energy * float(
        eigenvalues.sum() if truncation.terms else total
    )
