"""Whether the seams of a mesh, where cells touch without sharing nodes, change any result.

A solution that has no jump across a sealed seam is also that of the fused mesh.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from stomsfem_fx.arrays import Floats
from stomsfem_fx.case import Case
from stomsfem_fx.errors import InputError
from stomsfem_fx.fem.facets import among
from stomsfem_fx.fem.fine_model import FineModel
from stomsfem_fx.fem.loading.determined import unfused
from stomsfem_fx.fem.loading.setting import LoadSetting
from stomsfem_fx.fem.loads import Load
from stomsfem_fx.geometry.contact import MOST_CONTACTS, Contact
from stomsfem_fx.media import Medium, build_medium
from stomsfem_fx.media.load_variables import laws_of
from stomsfem_fx.parallel.reporting import silenced

_NO_JUMP = 1e-7
"""Of u's range: above a solver's error, yet small, as a slight jump in a good conductor is a large flow."""
_ROUND_OFF = 1e-11
"""Of u's size, for a u that is the same everywhere."""
_DRAWS = 2
"""Almost any one draw would show a jump. The second is for media of a few classes."""


def require_idle_seams(setting: LoadSetting, case: Case, loads: Sequence[Load]) -> None:
    """Refuse seams, unless the mesh gives the results that it would if it were fused."""
    if not setting.contacts:
        return
    for contact in setting.contacts:
        if contact.overlaps or len(setting.contacts) == MOST_CONTACTS:
            raise _refusal("no flow could cross a seam in the mesh", contact)
        for name, place in setting.places.items():
            if among(place.facets, contact.facets).any():
                raise _refusal(f"the place {name!r} takes in a seam of the mesh", contact)
    with silenced():  # the run itself warns of the medium and the solves
        model = FineModel(setting.fem, loads, case.fine.solver)
        variables = laws_of(case.variables)
        try:
            for draw, kappa in enumerate(_kappas(build_medium(case.medium, setting.mesh))):
                values = variables.draw(0, draw, 1)[0] if len(variables) else None
                _require_no_jump(setting, model.solve(kappa, values).u)
        finally:
            model.close()


def _kappas(medium: Medium) -> Iterator[Floats]:
    """Media that vary where this one does, with the variation halved until they are positive."""
    latent = np.random.default_rng(0).standard_normal((_DRAWS, medium.field.size))
    for change in medium.field.sample(latent):
        while (kappa := medium.transform(medium.mean + change)).min() <= 0 and change.any():
            change /= 2
        yield kappa


def _require_no_jump(setting: LoadSetting, u: Floats) -> None:
    mesh, slack = setting.mesh, _NO_JUMP * np.ptp(u, axis=1) + _ROUND_OFF * abs(u).max(axis=1)
    for contact in setting.contacts:
        cells = mesh.cells[contact.beyond]
        xi = mesh.reference.pull_back(mesh.points[cells], mesh.points[contact.facets].mean(axis=1))
        jumps = u[:, contact.facets].mean(axis=2) - np.vecdot(u[:, cells], mesh.reference.values(xi))
        if not (abs(jumps).max(axis=1) <= slack).all():
            raise _refusal("no flow could cross a seam in the mesh, and u jumps there", contact)


def _refusal(cause: str, contact: Contact) -> InputError:
    return InputError(f"{cause}. {unfused(contact)}", "mesh")
