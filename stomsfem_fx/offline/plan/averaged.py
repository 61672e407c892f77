"""Averaged models on ever larger blocks, measured on the trial draws."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from math import prod
from typing import Any, NamedTuple

import numpy as np

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.fem import FineSolution, group_by_dirichlet, work
from stomsfem_fx.media import Transform
from stomsfem_fx.offline.assemble import averaged_level
from stomsfem_fx.offline.parametrize import parametrize
from stomsfem_fx.offline.plan.brief import Brief
from stomsfem_fx.offline.plan.plan import Plan, Prepared
from stomsfem_fx.offline.plan.trials import MARGIN, Trials
from stomsfem_fx.online.mean_model import MeanModel

_FEWEST_BLOCKS = 32
"""Fewer save nothing: drawing the variables then costs more than the solve."""
_ERROR_PER_INTERPOLATION_ERROR = 2.0
"""The averaged coefficient misplaces u by about as much again as coarse functions miss of it."""
_TRIAL_FACTOR = 1.01
"""The step of a finite difference in the factor."""
_MOST_UNKNOWNS = 300_000
"""A larger coarse system no longer fits all lanes."""
_BLOCKS_NEAR_A_WELL = 2
"""So far around it the averaged model has functions for its funnel, and interpolation says nothing."""
_NODES_SAMPLED = 20_000
"""They give a root mean square to about a percent."""
_ROUND_OFF = 1e-9
"""A relative error that the fine solver itself may leave."""


class Rung(NamedTuple):
    counts: tuple[int, ...] | None
    """Blocks along each axis; None for those that the case gives."""
    floor: float
    """The relative L2 error of interpolating the fine solutions on them; 0 where that is not known."""


class Tried(NamedTuple):
    plan: Plan
    model: MeanModel
    found: FineSolution


class AveragedModels:
    """All methods are collective."""

    def __init__(self, brief: Brief, trials: Trials) -> None:
        self._brief, self._trials, self._mesh = brief, trials, brief.problem.mesh
        self._groups = len(group_by_dirichlet(brief.problem.loads))
        self._tried: dict[Rung, Tried] = {}
        self.set_up = self._groups * work.averaging_set_up(self._mesh)
        """Counted seconds for each model."""

    @cached_property
    def ladder(self) -> list[Rung]:
        """From the finest. Each step halves the blocks along the axis on which u loses least by it."""
        grid = self._mesh.counts or work.grid_like(self._mesh)
        options = [[-(-cells >> times) for times in range((cells - 1).bit_length() + 1)] for cells in grid]
        errors = [self._interpolation_errors(axis, counts) for axis, counts in enumerate(options)]
        steps, rungs = [0] * len(grid), []
        while open_ := [axis for axis, step in enumerate(steps) if step + 1 < len(options[axis])]:
            steps[min(open_, key=lambda at: (errors[at][steps[at] + 1], -options[at][steps[at]]))] += 1
            counts = tuple(own[step] for own, step in zip(options, steps, strict=True))
            if prod(counts) < _FEWEST_BLOCKS:
                break
            if prod(counts) <= _MOST_UNKNOWNS and (
                self._mesh.counts or min(steps) or prod(grid) > 3 * prod(counts)
            ):
                rungs.append(
                    Rung(
                        counts,
                        float(np.hypot.reduce([own[at] for own, at in zip(errors, steps, strict=True)])),
                    )
                )
        return rungs

    def _interpolation_errors(self, axis: int, counts: Sequence[int]) -> list[float]:
        """For a box: what linear interpolation along this axis misses of u, on each number of blocks."""
        mesh, trials = self._mesh, self._trials
        if mesh.counts is None or mesh.edges is None:
            return [0.0] * len(counts)
        index = np.rint(mesh.in_cell_units(mesh.points)).astype(int)
        node_at = np.full(np.add(mesh.counts, 1), -1)
        node_at[tuple(index.T)] = np.arange(len(index))
        nodes = np.random.default_rng(0).permutation(len(index))[:_NODES_SAMPLED]
        u, weights = trials.truth.u, trials.relative_fields(np.ones(len(index)))[..., nodes]
        errors, reach = [], self._cells_from_wells(index, nodes)
        for count in counts:
            lines = np.linspace(0, mesh.counts[axis], count + 1).round().astype(int)
            upper = np.searchsorted(lines, index[nodes, axis]).clip(1)
            ends = np.repeat(index[None, nodes], 2, axis=0)
            ends[:, :, axis] = lines[[upper - 1, upper]]
            below, above = node_at[tuple(ends.T)].T
            at, cuts = mesh.edges[axis][index[nodes, axis]], mesh.edges[axis][lines]
            share = (at - cuts[upper - 1]) / np.diff(cuts)[upper - 1]
            missed = (u[..., nodes] - (1 - share) * u[..., below] - share * u[..., above]) * weights
            known = (below >= 0) & (above >= 0) & (reach > _BLOCKS_NEAR_A_WELL * mesh.counts[axis] / count)
            squares = (
                (missed[..., known] ** 2).sum(axis=2).mean(axis=0).max() * len(index) / max(known.sum(), 1)
            )
            errors.append(float(f"{np.sqrt(squares):.3g}") if squares > _ROUND_OFF**2 else 0.0)
        return np.maximum.accumulate(errors).tolist()

    def _cells_from_wells(self, index: Ints, nodes: Ints) -> Floats:
        """For these nodes of a box, given every node's place in its grid."""
        from scipy.spatial import KDTree

        if not len(focus := self._brief.problem.medium.focus):
            return np.full(len(nodes), np.inf)
        distances: Floats = KDTree(index[np.unique(self._mesh.cells[focus])]).query(index[nodes], p=np.inf)[0]
        return distances

    def expected_seconds(self, rung: Rung) -> float:
        """For a sample, before the model is made and without its drawing."""
        assert rung.counts is not None
        filled = len(self._mesh.points) / prod(np.add(self._mesh.counts, 1)) if self._mesh.counts else 1.0
        return self._groups * filled**1.5 * work.on_grid(rung.counts)

    @property
    def _closure(self) -> dict[str, bool]:
        """For a rough field, touching every cell would cost more than the coarse solve."""
        brief = self._brief
        is_linear = brief.problem.medium.transform == Transform("exp")
        wanted = brief.draw.get("draw") == "leading" and not is_linear and not brief.names_a_method
        return {"closure": True} if wanted else {}

    def tried(self, rung: Rung) -> Tried:
        if rung not in self._tried:
            brief = self._brief
            self._trials.spent += self.set_up
            self._trials.require_room(work.averaging_bytes(self._mesh))
            tables: dict[str, dict[str, Any]] = {
                "parametrizer": {"name": "cells", **brief.draw, **self._closure},
                "upscaler": {"name": "averaging"},
            }
            tables |= {"coarse": {"blocks": list(rung.counts)}} if rung.counts else {}
            plan = Plan(tables, offline=self.set_up)
            media = parametrize(problem := plan.applied_to(brief.problem))
            model = averaged_level(problem, media, problem.methods.upscaler)
            assert model is not None
            plan = replace(plan, sample=model.work, prepared=[Prepared(problem, media, averaged=model)])
            self._tried[rung] = Tried(plan, model, self._trials.evaluate(model))
        return self._tried[rung]

    def cheapest(self, accuracy: float, samples: int, budget: float) -> Plan | None:
        """The coarsest that meets the accuracy within this many counted seconds."""
        if self._brief.case.coarse.is_given:
            return self._accepted(Rung(None, 0.0), accuracy, samples)
        rungs = [
            rung
            for rung in self.ladder
            if rung.floor < accuracy and self.set_up + samples * self.expected_seconds(rung) < budget
        ]
        if not rungs:
            return None
        likely = [0 < _ERROR_PER_INTERPOLATION_ERROR * rung.floor < MARGIN * accuracy for rung in rungs]
        at = int(np.flatnonzero(likely).max(initial=0))
        best = self._accepted(rungs[at], accuracy, samples)
        if best is None:
            finer = (self._accepted(rung, accuracy, samples) for rung in rungs[:at][::-1])
            return next(filter(None, finer), None)
        for rung in rungs[at + 1 :]:
            if samples * best.sample < self.set_up or not (
                coarser := self._accepted(rung, accuracy, samples)
            ):
                break
            best = coarser
        return best

    def _accepted(self, rung: Rung, accuracy: float, samples: int) -> Plan | None:
        trials, (plan, model, found) = self._trials, self.tried(rung)
        factor = 1.0 if "factor" in self._brief.case.upscaler else self._best_factor(model, found)
        found = found if factor == 1 else trials.evaluate(model.times(factor))
        if (error := trials.error(found)) > MARGIN * accuracy or trials.is_biased(found, samples, accuracy):
            return None
        why = f"on {trials.count} trial draws it is within {error:.1e} of the fine model"
        reasons = {"upscaler": why, "coarse": "the largest blocks tried that meet the accuracy"}
        if factor != 1:
            plan = replace(plan, tables={**plan.tables, "upscaler": {"name": "averaging", "factor": factor}})
            reasons["upscaler"] += ", once the factor has removed its bias there"
        return replace(plan, samples=samples, accuracy=accuracy, reasons=reasons, is_measured=True)

    def _best_factor(self, model: MeanModel, found: FineSolution) -> float:
        """One Gauss-Newton step on the relative errors. What averaging leaves out mostly shifts the mean."""
        trials = self._trials

        def residuals(own: FineSolution) -> Floats:
            of_u = trials.relative_fields(own.u - trials.truth.u)
            return np.r_[of_u.ravel(), trials.relative_outputs(own.outputs - trials.truth.outputs).ravel()]

        before = residuals(found)
        slope = (residuals(trials.evaluate(model.times(_TRIAL_FACTOR))) - before) / np.log(_TRIAL_FACTOR)
        if slope @ slope < _ROUND_OFF:  # only Dirichlet data drive u, and no output is a flux
            return 1.0
        return round(float(np.exp(np.clip(-(slope @ before) / (slope @ slope), -1, 1))), 4)
