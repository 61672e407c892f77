"""Local problems in UFL against `ExtensionProblem`, and the errors of the ``spectral`` upscaler."""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from time import process_time
from typing import Any, Literal

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.parts import Row
from stomsfem_fx import Study, register
from stomsfem_fx.fem import ExtensionProblem, FineModel, FormProblem, Patch, Symbols
from stomsfem_fx.interfaces import Block, CoarseSpace, Floats, Upscaler, UpscalingContext
from stomsfem_fx.parallel.reporting import duration

type Statement = Literal["arrays", "forms", "robin"]

_STATEMENTS: tuple[Statement, ...] = "arrays", "forms", "robin"
_DRAWS = 64
_PASSES = 3
_MESHES = {
    "20 x 20 quadrilaterals": ({"cells": [80, 80]}, [4, 4]),
    "16 x 16 x 2 triangles": ({"cells": [64, 64], "cell": "triangle"}, [4, 4]),
    "6 x 6 x 6 hexahedra": ({"cells": [12, 12, 12]}, [2, 2, 2]),
}


class _StatedSpace(CoarseSpace):
    """MsFEM with a bubble, for Dirichlet data on the whole boundary."""

    def __init__(self, context: UpscalingContext, statement: Statement) -> None:
        from ufl import dot, grad

        assert context.blocks.coarse is not None
        self.context, self.statement, self.coarse = context, statement, context.blocks.coarse
        self.size = len(self.coarse.fine_nodes)
        self.fixed = np.flatnonzero(np.isin(self.coarse.fine_nodes, context.dirichlet_nodes))
        self.symbols = s = Symbols(context.fem)
        self.a = dot(s.conductivity * grad(s.u), grad(s.v)) * s.dx
        self.source = s.cell_field(context.loads[0].source) * s.v * s.dx
        self.hat, penalty = s.nodal_field(), 100 / s.h
        self.robin, self.load = self.a + penalty * s.u * s.v * s.ds, penalty * self.hat * s.v * s.ds

    def lift(self, values: Floats) -> Floats:
        return values[np.searchsorted(self.context.dirichlet_nodes, self.coarse.fine_nodes[self.fixed])]

    def block(self, index: int) -> Block:
        fem, blocks, vertices = self.context.fem, self.context.blocks, self.coarse.cells[index]
        cells, nodes = blocks.cells(index), blocks.nodes(index)
        hats = self.coarse.shape_values(index, fem.mesh.points[nodes])
        rim, patch = hats.min(axis=1) < 1e-9, partial(Patch, self.symbols, cells)
        problem: ExtensionProblem | FormProblem
        if self.statement == "arrays":
            sources = self.context.loads[0].rhs.on_cells(fem, cells)[:, None]
            problem = ExtensionProblem(fem, cells, nodes[rim], hats[rim], sources=sources)
        elif self.statement == "forms":
            problem = FormProblem(patch(), self.a, fixed=nodes[rim], boundary=hats[rim], sources=self.source)
        else:
            problem = FormProblem(
                patch(), self.robin, loads=self.load, sources=self.source, data={self.hat: hats}
            )
        return Block(problem, vertices, vertices, nodes, np.eye(1))


class Stated(Upscaler):
    """One method, stated in arrays or in forms; or with a Robin condition in the place of fixed values."""

    name = "stated"

    statement: Statement = "arrays"

    def upscale(self, context: UpscalingContext) -> CoarseSpace:
        return _StatedSpace(context, self.statement)


def _seconds(work: Callable[[], object]) -> float:
    start = process_time()
    work()
    return process_time() - start


def _stages(case: dict[str, Any], statement: Statement) -> dict[str, float]:
    """CPU seconds: for a block from nothing to its first solution, for a draw, and for offline stages."""
    case = case | {"upscaler": {"name": "stated", "statement": statement}}
    study = Study(case | {"surrogate": {"name": "direct"}})
    blocks, unused = study.blocks, Any
    context = UpscalingContext(None, study.fem, blocks, [], study.loads, unused, unused)  # type: ignore[arg-type]
    space = _StatedSpace(context, statement)
    kappa = np.random.default_rng(0).lognormal(size=(_DRAWS, len(blocks.cells(0))))

    def set_up() -> None:
        for index in range(len(blocks)):
            problem = space.block(index).problem
            problem.fingerprint()
            problem.solve(kappa[:1])

    solve = partial(space.block(0).problem.solve, kappa)
    solve()
    found = {"set-up": _seconds(set_up) / len(blocks), "draw": _seconds(solve) / _DRAWS}
    for name in "interpolation", "reduced-basis":
        found[f"offline, {name}"] = _seconds(Study(case | {"surrogate": {"name": name}}).build)
    return found


def forms(options: argparse.Namespace) -> Iterator[Row]:
    """The time with `ExtensionProblem`, and the ratios to it: the same problem in UFL, and a Robin one."""
    register(Stated)
    modes = {axis: {"shape": f"sin(9*{axis})**2", "uniform": [0, 2]} for axis in "xy"}
    medium = {"kind": "affine", "base": "2 + sin(40*x*y)", "modes": modes}
    loads = {"default": {"source": 1, "dirichlet": [{"on": "boundary", "value": 0}]}}
    for name, (mesh, blocks) in _MESHES.items():
        case = {"mesh": mesh, "coarse": {"blocks": blocks}, "medium": medium, "loads": loads}
        with threadpool_limits(1):
            passes = [{own: _stages(case, own) for own in _STATEMENTS} for _ in range(_PASSES)]
        for stage in passes[0]["arrays"]:
            best = {str(own): min(each[own][stage] for each in passes) for own in _STATEMENTS}
            ratios = {f"x, {own}": f"{best[own] / best['arrays']:.1f}" for own in _STATEMENTS[1:]}
            yield f"{name}: {stage}", best, {"ExtensionProblem": duration(best["arrays"])} | ratios


def channel_errors(contrast: float, cells: int, blocks: int, **upscaler: object) -> tuple[float, float]:
    """Relative errors in energy and L2 where each row of blocks has two channels that end inside the square.

    The neighbourhood of an inner vertex then holds four.
    """
    channels = f"sin({2 * blocks}*pi*y)**2 > 0.7 and abs(x - 0.5) < 0.5 - 0.5/{blocks}"
    mode = {"shape": channels, "uniform": [0.5 * contrast, 1.5 * contrast]}
    study = Study(
        {
            "mesh": {"cells": [cells, cells]},
            "coarse": {"blocks": [blocks, blocks]},
            "medium": {"kind": "affine", "base": 1, "modes": {"channels": mode}},
            "upscaler": {"name": "spectral"} | upscaler,
            "surrogate": {"name": "direct"},
            "loads": {"default": {"dirichlet": [{"on": "boundary", "value": "x + y"}]}},
        }
    )
    model, everywhere = study.build(), np.arange(cells**2)
    values = model.draw(1, seed=1)
    kappa = study.medium.base + values[0] @ study.medium.modes  # type: ignore[attr-defined]
    fine = FineModel(study.fem, study.loads)
    u = fine.solve(kappa).u[0]
    fine.close()
    error = model.solutions(values)[0, 0] - u
    norms = study.fem.assemble(everywhere, kappa), study.fem.assemble_mass(everywhere)
    energy, l2 = (float(np.sqrt(error @ norm @ error / (u @ norm @ u))) for norm in norms)
    return energy, l2


def spectral(options: argparse.Namespace) -> Iterator[Row]:
    """The error in energy as eigenfunctions are added, on 96 x 96 cells in 6 x 6 blocks."""
    variants: dict[str, dict[str, Any]] = {f"1e{power}": {"contrast": 10.0**power} for power in (2, 4, 6)}
    variants["1e6, harmonic"] = {"contrast": 1e6, "harmonic": True}
    for count in 1, 2, 3, 4, 5, 6, 8:
        with threadpool_limits(1):
            found = {
                name: channel_errors(cells=96, blocks=6, eigenfunctions=count, **own)
                for name, own in variants.items()
            }
        yield str(count), found, {name: f"{energy:.2g}; {l2:.1e}" for name, (energy, l2) in found.items()}
