"""The parts of a mesh that nothing holds under one load, such as the closed pores of a scan."""

from functools import cached_property

import numpy as np

from stomsfem_fx.arrays import Bools, Floats, Ints
from stomsfem_fx.case.messages import position
from stomsfem_fx.errors import InputError
from stomsfem_fx.fem.functional import Functional
from stomsfem_fx.fem.loading.setting import LoadSetting
from stomsfem_fx.parallel.reporting import log

_CANCELLED = 1e-9
"""Weights on a part that add up to less than this share of their size see only differences of u."""


class LooseParts:
    """u in each is known only up to a constant. The solve gives it one, and outputs must not depend on it.

    ``parts`` has each node's loose part, or -1.
    """

    def __init__(self, setting: LoadSetting, parts: Ints, key: str) -> None:
        self._setting, self._parts, self._key = setting, parts, key
        self.nodes = np.flatnonzero(parts >= 0)
        """Those of all loose parts."""

    def __bool__(self) -> bool:
        return len(self.nodes) > 0

    @cached_property
    def cells(self) -> Bools:
        """Which cells lie in a loose part."""
        return self._parts[self._setting.mesh.cells[:, 0]] >= 0

    def nodes_to_hold(self) -> Ints:
        """All, so that they cost nothing. But flow may cross a part on a periodic side, which gets one."""
        parts = self._parts[self.nodes]
        on_seams = [part for seam in self._setting.seams for part in np.unique(self._parts[seam.lower])]
        chosen = ~np.isin(parts, on_seams)
        chosen[np.unique(parts, return_index=True)[1]] = True
        return self.nodes[chosen]

    def fed_by(self, loads: Floats) -> Ints:
        """The nodes of the loose parts in which these nodal loads are not 0."""
        parts = self._parts[self.nodes]
        return self.nodes[np.isin(parts, parts[loads[self.nodes] != 0])]

    def left_out_of(self, weights: Floats, cells: Ints | slice, key: str) -> Floats:
        """An output's weights, which have a row for each of these cells, with 0 in the loose parts."""
        if not self:
            return weights
        kept = weights.copy()
        kept[self.cells[cells]] = 0
        if weights.any() and not kept.any():
            raise self._undetermined(self._setting.mesh.cells[cells][weights.nonzero()[0][0], 0], key)
        return kept

    def require_no_effect_on(self, functional: Functional, key: str) -> None:
        """For an output that cannot leave them out."""
        if not self:
            return
        parts, weights = self._parts[self.nodes], functional.vector(self._setting.fem)[self.nodes]
        felt = abs(np.bincount(parts, weights)) > _CANCELLED * np.bincount(parts, abs(weights))
        if felt.any():
            raise self._undetermined(self.nodes[felt[parts].argmax()], key)

    def report(self) -> None:
        """Tell the user how much of the mesh is loose."""
        mesh = self._setting.mesh
        log.warning(
            "%s: nothing sets u in %s cut-off part(s) with %.2g%% of the volume, such as at %s; "
            "outputs of u leave them out",
            *(self._key, f"{len(np.unique(self._parts[self.nodes])):,}"),
            100 * mesh.volumes[self.cells].sum() / mesh.volumes.sum(),
            position(mesh.midpoints[self.cells.argmax()]),
        )

    def _undetermined(self, node: int | np.integer, key: str) -> InputError:
        where = position(self._setting.mesh.points[node])
        return InputError(f"reads u in a cut-off part near {where}, where {self._key} does not set it", key)
