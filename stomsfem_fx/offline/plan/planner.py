"""The plans of one study, each made once."""

from copy import copy
from dataclasses import replace
from pathlib import Path
from typing import Literal

from mpi4py import MPI

from stomsfem_fx.geometry import Blocks
from stomsfem_fx.offline.plan.brief import Brief
from stomsfem_fx.offline.plan.choose import LONG_RUN, choose, fine_plan
from stomsfem_fx.offline.plan.plan import Plan
from stomsfem_fx.offline.plan.stored import stored_plan
from stomsfem_fx.parallel import on_root

type Purpose = Literal["run", "fine", "model"]


class Planner:
    def __init__(self, brief: Brief) -> None:
        self._brief = brief
        self._plans: dict[Purpose, Plan] = {}

    def plan(self, purpose: Purpose, folder: Path | None = None, reuse: bool = True) -> Plan:
        """Collective. A model for its own sake is the run's, unless that is no upscaled model on its own."""
        brief, known = self._brief, self._plans
        if purpose == "model" and "model" not in known:
            plan = self.plan("run", folder, reuse)
            is_own = (plan.uses_fine and plan.samples < LONG_RUN) or not plan.stands_alone
            known["model"] = choose(brief, LONG_RUN) if is_own else plan
        if purpose not in known:
            is_fine = purpose == "fine"
            stored = folder and on_root(
                brief.problem.comm, lambda: stored_plan(folder, brief, is_fine, reuse)
            )
            plan = stored or (fine_plan(brief) if is_fine else choose(brief))
            known[purpose] = replace(plan, is_forced_fine=is_fine)
        return known[purpose]

    def blocks(self) -> Blocks:
        """Local to the rank. A plan is the same on any ranks, so one rank can find it alone."""
        problem = self._brief.problem
        if problem.case.coarse.is_given:
            return problem.blocks
        planner = self
        if problem.comm.size > 1:
            alone = copy(problem)
            alone.comm = MPI.COMM_SELF
            planner = Planner(Brief(alone))
        return planner.plan("model").applied_to(problem).blocks
