"""Putting each load together from its conditions, terminals, sources and outputs."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from stomsfem_fx.arrays import Floats, Ints, digest
from stomsfem_fx.case import Case
from stomsfem_fx.case.load_spec import SourceSpec
from stomsfem_fx.case.messages import shown, unknown
from stomsfem_fx.errors import InputError
from stomsfem_fx.fem.discretisation import Discretisation
from stomsfem_fx.fem.facets import facet_integrals, on_facets
from stomsfem_fx.fem.functional import Functional
from stomsfem_fx.fem.loading.conditions import Conditions
from stomsfem_fx.fem.loading.determined import Parts, excess_source
from stomsfem_fx.fem.loading.fluxes import Outflow, flow_out_of, outflow
from stomsfem_fx.fem.loading.held import Factors, HeldNodes
from stomsfem_fx.fem.loading.outputs import region_of, shared_output, weighted_mean
from stomsfem_fx.fem.loading.setting import LoadSetting
from stomsfem_fx.fem.loading.terminals import Terminals
from stomsfem_fx.fem.loading.unfused import require_idle_seams
from stomsfem_fx.fem.loads import Load, Output, Variation
from stomsfem_fx.geometry.lost_fields import resolved_cell_values
from stomsfem_fx.media.load_variables import laws_of
from stomsfem_fx.parallel.reporting import log


def build_loads(case: Case, fem: Discretisation) -> list[Load]:
    """Raises `InputError` for any load whose solution is not determined."""
    if not case.loads:
        raise InputError(
            "the case needs a load, such as [loads.default] with a source and dirichlet", "loads"
        )
    setting, laws = LoadSetting(case, fem), laws_of(case.variables)
    shared: dict[str, dict[str, Output | None]] = {}
    means = dict(zip(case.variables, laws.mean.tolist(), strict=True))
    loads = [_LoadBuilder(setting, case, name, shared).load(means) for name in case.loads]
    felt = {own.variable for load in loads for own in load.variations}
    for name in (name for index, name in enumerate(means) if index not in felt):
        log.warning("variables.%s has no effect: no entry that is not zero has times = %s", name, shown(name))
    require_idle_seams(setting, case, loads)
    return loads


class _LoadBuilder:
    """u is linear in the load's data. So a load is its value at the variables' means, plus one for each."""

    def __init__(
        self, setting: LoadSetting, case: Case, name: str, shared: dict[str, dict[str, Output | None]]
    ) -> None:
        """``shared`` keeps the outputs made so far, for each set of loose parts."""
        self._setting, self._case, self._name = setting, case, name
        self._spec, self._key = case.loads[name], f"loads.{name}"
        self._conditions = Conditions(setting, name, self._spec)
        self._flows = {
            label: self._flow(label) for label, own in case.outputs.items() if own.flux is not None
        }
        inner = {label: flow.inner for label, flow in self._flows.items() if flow.inner}
        self._terminals = Terminals(setting, self._conditions, self._spec.wells, list(inner.values()))
        self._surfaces = dict(zip(inner, self._terminals.surfaces.tolist(), strict=True))
        self._parts = Parts(setting, self._terminals, self._key)
        self._held = HeldNodes(setting, self._conditions, self._terminals, self._parts, self._spec)
        self._loose = loose = self._held.loose
        if (alike := digest(loose.nodes)) not in shared:
            shared[alike] = {
                label: shared_output(setting, label, own, loose) for label, own in case.outputs.items()
            }
        self._shared = shared[alike]
        source, self._sources = self._spec.source, {}
        if isinstance(source, list):
            self._sources = {f"{self._key}.source[{index}].shape": own for index, own in enumerate(source)}
        else:
            self._sources[f"{self._key}.source"] = SourceSpec.model_construct(shape=source, times=None)
        self._shapes = [
            resolved_cell_values(own.shape, setting.mesh, key, cure="use the load's wells")
            for key, own in self._sources.items()
        ]

    def load(self, means: Mapping[str, float]) -> Load:
        """``means`` are those of the case's variables, in their order."""
        setting, held, variations = self._setting, self._held, []
        used = {name for _, name in self._spec.variables_used()}
        for index, (name, mean) in enumerate(means.items()):
            if name in used and _is_driven(own := self._component({name: 1.0}, f"those times {shown(name)}")):
                variations.append(Variation(index, mean, own))
        load = self._component(dict([(None, 1.0), *means.items()]), "they", self._gradient())
        if held.is_floating and not (variations or _is_driven(load)):
            raise InputError(
                "the load has no Dirichlet data, source, well or gradient, so u is zero", self._key
            )
        if setting.contacts and not any(
            own.rhs.vector(load.on(setting.fem)).any() for own in load.components
        ):
            self._parts.require_a_path(held.nodes[held.levels], held.places[held.levels], held.names)
        self._warn_of_points_at_wells()
        if self._loose:
            self._loose.report()
        return replace(load, variations=variations)

    def _warn_of_points_at_wells(self) -> None:
        for label, output in self._shared.items():
            if self._case.outputs[label].point is None or not (output and output.functional):
                continue
            for index, cells in enumerate(self._terminals.walls):
                if np.isin(cells, np.asarray(output.functional.cells)).any():
                    log.warning(
                        "outputs.%s.point shares a cell with %s.wells[%d], where u depends on the mesh; "
                        "for the well's own u use { well = NAME }",
                        *(label, self._key, index),
                    )

    def _component(
        self, times: Mapping[str | None, float], what: str, gradient: Sequence[float] = ()
    ) -> Load:
        """``times`` multiplies the entries that name each variable, or none; other entries are left out."""
        setting, held, mesh = self._setting, self._held, self._setting.mesh

        def factors(entries: Sequence[Any]) -> Floats:
            return np.array([times.get(entry.times, 0.0) for entry in entries])

        source = np.zeros(len(mesh.cells))
        for factor, shape in zip(factors(list(self._sources.values())), self._shapes, strict=True):
            source += factor * shape
        values, neumann = held.values(factors, gradient or (0, 0, 0)), self._conditions.neumann
        inflow = (neumann.values * factors(self._spec.neumann)[neumann.entries])[:, None]
        inflow = inflow * facet_integrals(mesh.points, neumann.facets)
        rhs, rates = (
            Functional(source, *on_facets(mesh, neumann.facets, neumann.cells, inflow)),
            self._rates(factors),
        )
        if self._loose:
            self._require_no_loose_source(rhs)
        mean = None
        if held.is_floating:
            mean = weighted_mean(mesh, is_joined := 1.0 - self._loose.cells)
            excess = excess_source(setting, rhs.vector(setting.fem), rates, what, self._key)
            source -= excess / float((mesh.volumes * is_joined).sum()) * is_joined
        density = source - self._level_reaction(source, values)
        rhs = self._with_terminals(replace(rhs, density=density if density.any() else None), rates)
        outputs = [self._shared[label] or self._output(label, inflow) for label in self._case.outputs]
        return Load(
            *(self._name, source, rhs, held.nodes, values, held.places, outputs),
            couplings=self._terminals.couplings,
            mean=mean,
            datum_nodes=held.levels[: 0 if held.is_floating else None],
        )

    def _require_no_loose_source(self, rhs: Functional) -> None:
        """What flows into a loose part has no way out. A well there, even one at rest, has no u."""
        loads = rhs.vector(self._setting.fem)
        loads[self._setting.mesh.cells[self._terminals.well_cells]] = 1
        if len(nodes := self._loose.fed_by(loads)):
            remark = (
                ". It has a source, inflow or well; cells that share only a corner or an edge are not joined"
            )
            raise self._parts.cut_off(nodes, self._held.is_floating, remark)

    def _gradient(self) -> Sequence[float]:
        gradient, dim, key = self._spec.gradient or (), self._setting.mesh.dim, f"{self._key}.gradient"
        if gradient and len(gradient) != dim:
            raise InputError(f"has {len(gradient)} entries, but the mesh is {dim}D", key)
        periodic = [seam.axis for seam in self._setting.seams]
        for axis, slope in enumerate(gradient):
            if slope and axis not in periodic:
                name = self._setting.mesh.frame.names[axis]
                raise InputError(f'is not 0 along {name}, so equation.periodic must list "{name}"', key)
        return gradient

    def _rates(self, factors: Factors) -> Floats:
        return factors(self._spec.wells) * [well.rate or 0.0 for well in self._spec.wells]

    def _level_reaction(self, source: Floats, values: Floats) -> Floats | float:
        """Write r u = f as r (u - g) = f - r g, with g in ``values``. Gives r g.

        Leakage towards a head of 100 comes as a reaction and a large source. With g = 0 they would cancel,
        and a coarse model's errors in both would be large beside the variation of u.
        """
        setting, held = self._setting, self._held
        if not len(self._terminals.ground):
            return 0.0
        at, weights = (
            held.nodes.searchsorted(self._terminals.ground[0]),
            setting.mesh.volumes * (setting.reaction > 0),
        )
        level, others = (
            (weights @ source) / (weights @ setting.reaction),
            values[held.levels[held.levels != at]],
        )
        cancels = weights @ abs(source - level * setting.reaction) < weights @ abs(source) / 2
        if cancels and (not len(others) or abs(others - level).min() < abs(others).min()):
            values[at] = level
        return values[at] * setting.reaction

    def _with_terminals(self, rhs: Functional, rates: Floats) -> Functional:
        terminals, parts = self._terminals, list[tuple[Ints, Ints, Floats]]()
        parts.append((terminals.well_cells, terminals.wells, rates))
        for jump in terminals.jumps:
            weights = np.vecdot(rhs.by_cell(self._setting.fem, jump.cells), jump.weights)
            parts.append((jump.cells, np.full(len(jump.cells), jump.terminal), weights))
        cells, nodes, weights = map(np.concatenate, zip(*parts, strict=True))
        return replace(rhs, terminals=(cells, nodes, weights)) if weights.any() else rhs

    def _flow(self, label: str) -> Outflow:
        setting, spec, key = self._setting, self._case.outputs[label], f"outputs.{label}"
        place = setting.place(str(spec.flux), f"{key}.flux")
        if spec.out_of is None:
            return outflow(setting, self._conditions, place, f"{key}.flux")
        region = region_of(spec.out_of, setting.mesh, f"{key}.out_of")
        return flow_out_of(setting, self._conditions, place, region, f"{key}.flux")

    def _output(self, label: str, inflow: Floats) -> Output:
        """A flux, or a well."""
        terminals, weights, constant = self._terminals, np.zeros(self._terminals.size), 0.0
        if (flow := self._flows.get(label)) is not None:
            weights[: len(flow.weights)], weights[terminals.robin] = flow.weights, flow.robin
            weights[[self._surfaces[label]] if flow.inner else []] = 1
            constant -= float(inflow[flow.neumann].sum())
        elif self._spec.wells[well := self._well_of(label)].rate is None:
            weights[terminals.wells[well]] = -1
        else:
            own = terminals.well_cells[[well]], terminals.wells[[well]], np.ones(1)
            return Output(label, Functional(terminals=own))
        weights = weights[self._held.nodes]
        return Output(label, None, weights if weights.any() else None, constant)

    def _well_of(self, label: str) -> int:
        name, names = str(self._case.outputs[label].well), [well.name for well in self._spec.wells]
        if name not in names:
            cause = (
                unknown("well", name, [own for own in names if own])
                if any(names)
                else "there is no such well"
            )
            cure = "every load gives every output, so a load that does not pump it needs it with rate = 0"
            raise InputError(f"in {self._key}, {cause}; {cure}", f"outputs.{label}.well")
        return names.index(name)


def _is_driven(load: Load) -> bool:
    rhs = load.rhs
    inflow = rhs.weights is not None and rhs.weights.any()
    return bool(rhs.density is not None or rhs.terminals or inflow or load.dirichlet_values.any())
