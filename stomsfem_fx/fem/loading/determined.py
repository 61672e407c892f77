"""Whether a load's data determine u."""

from collections.abc import Sequence

import numpy as np

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.case.messages import position
from stomsfem_fx.errors import InputError
from stomsfem_fx.fem.loading.setting import LoadSetting
from stomsfem_fx.fem.loading.terminals import Terminals
from stomsfem_fx.geometry.contact import Contact
from stomsfem_fx.geometry.topology import components
from stomsfem_fx.parallel.reporting import log

_ROUND_OFF = 1e-9
"""Of the flow in all. Sources that add up to less are balanced."""
_MISFIT_PER_CELL, _MOST_MISFIT = 2.0, 0.02
"""Fields are read at midpoints, so sources that balance exactly can miss by about this many times the square
of the cells' relative width. More than the second figure is never put down to that."""


def unfused(contact: Contact) -> str:
    return (
        f"Two parts touch from {position(contact.lower)} to {position(contact.upper)} but share no nodes "
        "there; fuse them before meshing, in Gmsh by BooleanFragments or Coherence."
    )


class Parts:
    """The connected parts of the mesh, once periodic sides and terminals have joined some of them."""

    def __init__(self, setting: LoadSetting, terminals: Terminals, key: str) -> None:
        self._setting, self._key, mesh = setting, key, setting.mesh
        count = int(setting.parts.max()) + 1
        own = np.r_[setting.parts, count + np.arange(terminals.size - len(mesh.points))]
        pairs = [(seam.lower, seam.upper) for seam in setting.seams]
        links = terminals.couplings.links if terminals.couplings else ()
        pairs += [(mesh.cells[link.cells, 0], link.terminals) for link in links]
        joined = components(int(own.max()) + 1, *own[np.hstack([np.zeros((2, 0), int), *pairs])])
        self._of_node, self._of_part = joined[own], joined[:count]

    def require_held(self, held: Ints, is_floating: bool) -> None:
        """``held`` are the nodes at which u itself is given."""
        mesh, is_held = self._setting.mesh, np.isin(self._of_part, self._of_node[held])
        if len(loose := np.flatnonzero(~is_held[self._setting.parts])):
            gaps = [
                f". {unfused(own)}" for own in self._setting.contacts if not is_held[list(own.parts)].all()
            ]
            if is_floating:
                raise InputError(
                    f"nothing holds u, so the mesh must be in one piece, but no path joins "
                    f"{position(mesh.points[held[0]])} to {position(mesh.points[loose[0]])}; drop the loose "
                    f"parts with mesh.active or fill the gaps with a small kappa{''.join(gaps[:1])}",
                    self._key,
                )
            raise InputError(
                f"a part of the mesh is cut off from all Dirichlet data, so u is not determined on "
                f"{len(loose)} nodes, such as {position(mesh.points[loose[0]])}; "
                f"give it Dirichlet data or drop it with mesh.active{''.join(gaps[:1])}",
                f"{self._key}.dirichlet",
            )

    def require_a_path(self, held: Ints, places: Ints, names: Sequence[str]) -> None:
        """Without sources, a flow of zero between parts that touch is surely not what was meant."""
        for contact in self._setting.contacts:
            one, other = (set(places[self._of_node[held] == self._of_part[part]]) for part in contact.parts)
            if len(one) == len(other) == 1 and one != other:
                first, second = (names[place] for place in sorted(one | other))
                cause = f"no path through the mesh joins the Dirichlet places {first!r} and {second!r}"
                raise InputError(f"{cause}. {unfused(contact)}", f"{self._key}.dirichlet")


def excess_source(setting: LoadSetting, fields: Floats, rates: Floats, what: str, key: str) -> float:
    """For a load that nothing holds: the uniform source that must be taken out for a steady state.

    ``fields`` are the nodal loads of sources and Neumann data, and ``rates`` those of wells. Only what the
    reading of the fields can explain is taken out, and more is refused.
    """
    mesh, net = setting.mesh, float(fields.sum() + rates.sum())
    round_off = _ROUND_OFF * (abs(fields).sum() + abs(rates).sum())
    misfit = min(_MISFIT_PER_CELL * len(mesh.cells) ** (-2 / mesh.dim), _MOST_MISFIT) * abs(fields).sum()
    if abs(net) > round_off + misfit:
        example = 'dirichlet = [{ on = "boundary", value = 0 }]'
        raise InputError(
            f"the load has no Dirichlet data, Robin condition, well with a value or reaction, so its sources "
            f"must balance, but {what} add up to {net:.6g}; balance them or add, say, {example}",
            key,
        )
    if abs(net) > round_off:
        log.warning(
            "%s: the sources must balance, but on this mesh %s add up to %.3g, which is taken out evenly",
            key,
            what,
            net,
        )
    return net / float(mesh.volumes.sum())
