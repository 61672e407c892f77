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
        "there, or have hanging nodes; fuse them before meshing, in Gmsh by BooleanFragments or Coherence. "
        "If the seam is meant to be sealed, set mesh.cracks = true."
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

    def first_of_largest(self) -> int:
        """The first node of the part with most nodes."""
        parts = self._of_node[: len(self._setting.mesh.points)]
        return int((parts == np.bincount(parts).argmax()).argmax())

    def loose(self, held: Ints, is_floating: bool) -> Ints:
        """For each node of the mesh its part, or -1 if that has one of the nodes ``held``, where u is given.

        Loose parts are refused, unless dropping cells or splitting nodes made them, as in most scans.
        """
        setting, is_held = self._setting, np.isin(self._of_part, self._of_node[held])
        loose = np.where(is_held, -1, self._of_part)[setting.parts]
        if not (is_held.all() or setting.mesh.is_cut_from_one_piece):
            gaps = [f". {unfused(own)}" for own in setting.contacts if not is_held[list(own.parts)].all()]
            raise self.cut_off(np.flatnonzero(loose >= 0), is_floating, "".join(gaps[:1]))
        return loose

    def cut_off(self, nodes: Ints, is_floating: bool, remark: str) -> InputError:
        """The refusal of these nodes of loose parts."""
        points = self._setting.mesh.points
        if is_floating:
            return InputError(
                f"nothing holds u, so the mesh must be in one piece, but no path joins "
                f"{position(points[self.first_of_largest()])} to {position(points[nodes[0]])}; drop the "
                f"loose parts with mesh.active or fill the gaps with a small kappa{remark}",
                self._key,
            )
        return InputError(
            f"a part of the mesh is cut off from all Dirichlet data, so u is not determined on "
            f"{len(nodes)} nodes, such as {position(points[nodes[0]])}; "
            f"give it Dirichlet data or drop it with mesh.active{remark}",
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
    """For a load that nothing holds: the source in all that must be taken out for a steady state.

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
    return net
