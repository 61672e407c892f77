"""A Karhunen-Loeve expansion on each patch: section 2.1.1 of Hou, Li and Zhang."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from pydantic import Field

from stomsfem_fx.interfaces import Comm, Floats, Ints, Parametrization
from stomsfem_fx.media import AffineMedium, Expansion, Medium, local_expansions
from stomsfem_plugins.parametrizers.combined import CombinedVariables
from stomsfem_plugins.parametrizers.joint_draws import (
    MAX_COEFFICIENTS,
    CoefficientsFirst,
    LeadingLatents,
    ThroughField,
)
from stomsfem_plugins.parametrizers.truncating import Truncating


class LocalKL(Truncating):
    """Expands beta in each patch's own KL functions, and draws the variables of all patches jointly.

    On patch m, by Hou, Li and Zhang, equations (4) to (6),

        beta(x) = mean(x) + sum over k of sqrt(lambda_km) xi_km f_km(x),

    where lambda_km and f_km are the eigenpairs of the covariance restricted to the patch. The sum stops once
    the lambda_km add up to the share ``energy`` of the patch's variance, or after ``terms`` terms. A patch
    that is small beside the correlation length needs few. Variables of different patches are correlated, so
    random samplers can use them and collocation cannot.
    """

    name = "local-kl"

    draw: Literal["auto", "field", "coefficients", "leading"] = Field(
        "auto",
        description="leading: for rough fields, only the waves that patches feel; field: all of them",
    )

    whole_near_wells: bool = Field(
        False, description="truncate nothing on patches near wells, which surrogate.fallback then solves"
    )

    def parametrize(self, comm: Comm, medium: Medium, patches: Sequence[Ints]) -> Parametrization:
        expansions = local_expansions(comm, medium, patches, self.truncation, self.whole_near_wells)
        if isinstance(medium, AffineMedium):
            return _of_affine(medium, patches, expansions)
        if self.draw == "leading":
            return LeadingLatents(medium, patches, expansions)
        count, size = sum(len(each.modes) for each in expansions), medium.field.size
        # A latent variable of the field costs about as much as some hundred entries of the Cholesky factor.
        pays = count <= MAX_COEFFICIENTS and size > max(20_000, count**2 / 200)
        if 0 < count < size and (self.draw == "coefficients" or (self.draw == "auto" and pays)):
            return CoefficientsFirst(comm, medium, patches, expansions)
        return ThroughField(medium, patches, expansions)


def _of_affine(
    medium: AffineMedium, patches: Sequence[Ints], expansions: Sequence[Expansion]
) -> Parametrization:
    combinations: list[tuple[Ints, Floats]] = []
    supports: list[Ints] = []
    for cells, expansion in zip(patches, expansions, strict=True):
        variables, shapes = medium.modes_on(cells)
        varying = medium.deviations[variables] > 0
        variables, shapes = variables[varying], shapes[varying]
        # Where the expansion saves nothing, the medium's own variables span the same and are independent.
        weights: Floats = np.eye(len(variables))
        if len(expansion.modes) < len(variables):
            weights = expansion.coefficients(shapes * medium.deviations[variables, None]).T
        supports.append(len(combinations) + np.arange(len(weights)))
        combinations += [(variables, row) for row in weights]
    return CombinedVariables(medium, patches, combinations, supports)
