"""The Dirichlet nodes of one load: those of its data, its terminals, and its periodic sides."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from stomsfem_fx.arrays import Floats
from stomsfem_fx.case import LoadSpec
from stomsfem_fx.case.messages import position
from stomsfem_fx.errors import InputError
from stomsfem_fx.fem.loading.conditions import Conditions
from stomsfem_fx.fem.loading.determined import Parts
from stomsfem_fx.fem.loading.loose import LooseParts
from stomsfem_fx.fem.loading.setting import LoadSetting
from stomsfem_fx.fem.loading.terminals import Terminals
from stomsfem_fx.geometry.periodic import rises

type Factors = Callable[[Sequence[Any]], Floats]
"""Gives what multiplies each of some entries of a load, for one of its components."""

_SAME_VALUE = 1e-5
"""Of the data's range. Mesh files round the coordinates at which formulas are read."""


class HeldNodes:
    """A load that holds u nowhere is *floating*. One node is then held at 0, for the solve alone."""

    def __init__(
        self, setting: LoadSetting, conditions: Conditions, terminals: Terminals, parts: Parts, spec: LoadSpec
    ) -> None:
        self._setting, self._conditions, self._terminals, self._spec = setting, conditions, terminals, spec
        self._by_value = np.flatnonzero([well.value is not None for well in spec.wells])
        self.names = [entry.on for entry in (*spec.dirichlet, *spec.robin)]
        """What each place is called in messages."""
        places, count = np.full(terminals.size, -1, np.int32), len(setting.mesh.points)
        places[conditions.nodes] = conditions.entries
        places[terminals.robin] = len(spec.dirichlet) + conditions.robin.entries
        for well in self._by_value:
            places[terminals.wells[well]] = self._new_place(spec.wells[well].name or "a well")
        places[terminals.ground] = self._new_place("the reaction")
        self.is_floating = bool((places < 0).all())
        if self.is_floating:
            places[parts.first_of_largest()] = 0
        self._anchors = np.flatnonzero(places >= 0)
        self.loose = LooseParts(setting, parts.loose(self._anchors, self.is_floating), conditions.key)
        self._stand_ins = self.loose.nodes_to_hold()
        if self.loose:
            places[self._stand_ins] = self._new_place("a cut-off part")
        self._given = given = np.flatnonzero(places[:count] >= 0)
        places[setting.originals[given]] = places[given]
        places[:count] = np.where(places[:count] < 0, places[setting.originals], places[:count])
        is_level = places >= 0
        for terminal in terminals.surfaces:
            places[terminal] = self._new_place("an inner surface")
        sides = np.zeros(count, np.int32)
        for number, seam in enumerate(setting.seams):
            sides[seam.upper] += 1 << number
        tied = np.flatnonzero((sides > 0) & ~is_level[:count])
        places[tied] = len(self.names) + sides[tied]
        self.nodes = np.flatnonzero(places >= 0).astype(np.int32)
        self.places = places[self.nodes]
        is_level[self.loose.nodes] = False
        self.levels = np.flatnonzero(is_level[self.nodes])
        """The positions among the nodes of those whose value is u itself, and not a difference."""

    def values(self, factors: Factors, gradient: Sequence[float]) -> Floats:
        """Those of one component of the load. The reaction's terminal is left at 0."""
        setting, conditions, terminals, spec = self._setting, self._conditions, self._terminals, self._spec
        values, count = np.zeros(terminals.size), len(setting.mesh.points)
        values[conditions.nodes] = conditions.values * factors(spec.dirichlet)[conditions.entries]
        values[terminals.robin] = conditions.robin.values * factors(spec.robin)[conditions.robin.entries]
        wells = [spec.wells[well] for well in self._by_value]
        values[terminals.wells[self._by_value]] = factors(wells) * [well.value for well in wells]
        values[self._stand_ins] = values[self._anchors].min()  # any would do, and this widens no range
        if setting.seams:
            values[:count] = self._repeated(values[self._given], rises(count, setting.seams, gradient))
        return values[self.nodes]

    def _repeated(self, given: Floats, rise: Floats) -> Floats:
        """Data on a periodic side hold on the opposite one too. A tied node has only its rise."""
        nodes, originals = self._given, self._setting.originals
        values = np.zeros(len(rise))
        values[originals[nodes]] = given - rise[nodes]
        values = values[originals] + rise
        misfits, span = abs(values[nodes] - given), np.ptp(given) if len(given) else 0.0
        if (misfits > _SAME_VALUE * (span + abs(rise).max()) + 1e-12 * abs(given)).any():
            node = nodes[worst := misfits.argmax()]
            raise InputError(
                f"u is given as {given[worst]:g} at {position(self._setting.mesh.points[node])}, but the "
                f"data on the opposite periodic side and the load's gradient make it {values[node]:g}",
                f"{self._conditions.key}.dirichlet",
            )
        return values

    def _new_place(self, name: str) -> int:
        self.names.append(name)
        return len(self.names) - 1
