"""The contract of upscalers."""

from dataclasses import replace

import numpy as np
from mpi4py import MPI

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.errors import InputError
from stomsfem_fx.fem import FineModel, LocalSystem, group_by_dirichlet
from stomsfem_fx.interfaces import Block, CoarseSpace, Upscaler
from stomsfem_fx.media import Draws
from stomsfem_fx.offline.assemble import direct_level
from stomsfem_fx.offline.parametrize import LocalMedia
from stomsfem_fx.offline.treated import claimed_terms
from stomsfem_fx.offline.upscale import Upscaled, context_of
from stomsfem_fx.parallel import Comm
from stomsfem_fx.problem import Problem
from stomsfem_fx.testing.cases import LOGNORMAL, ONE_LOAD, WITH_TERM, Tables, built_in, problem_of, spaces_of
from stomsfem_fx.testing.contract import (
    ContractError,
    instance_of,
    require,
    require_close,
    require_indices,
    require_shape,
    run_suite,
    through_a_file,
)

_PROBLEMS: dict[str, Tables] = {
    "quadrilaterals": {},
    "triangles": {"mesh": {"cells": [18, 18], "cell": "triangle"}, "medium": LOGNORMAL, **ONE_LOAD},
    "a graph partition": {"mesh": {"cells": [16, 16]}, "coarse": {"parts": 9}, **ONE_LOAD},
    "hexahedra": {
        "mesh": {"cells": [6, 6, 4]},
        "coarse": {"blocks": [3, 3, 2]},
        "loads": {"tilted": {"dirichlet": [{"on": "left", "value": "1 + y"}, {"on": "right", "value": 0}]}},
    },
}
_WITH_TERMS: Tables = {"mesh": {"cells": [18, 18]}}
_CLOSER_LOOK_EVERY = 7
"""Blocks. On the grid of 6 x 6 that is the diagonal, from a corner through the middle."""


def check_upscaler(upscaler: Upscaler | type[Upscaler], accuracy: float = 0.1) -> None:
    """Numbering, the local problems' shapes, symmetry, scaling and fingerprints, and the error in u.

    ``accuracy`` bounds the relative error of u and the outputs against the fine model, on mild media.
    Each term that `Upscaler.treats` names is tried on a problem of its own.
    """
    method: Upscaler = instance_of(upscaler, Upscaler)
    terms = sorted(claimed_terms(method))
    require(set(terms) <= set(WITH_TERM), f"treats() must give some of {list(WITH_TERM)}, not {terms}")
    claims = {f"a problem with the term {term!r}": {**_WITH_TERMS, **WITH_TERM[term]} for term in terms}

    def outputs(tables: Tables, comm: Comm) -> Floats:
        media, spaces = spaces_of(problem := problem_of(comm, tables), method)
        draws = Draws.random(media.parametrization.laws, 0, 0, 2)
        return direct_level(problem, media, spaces).evaluate(draws).outputs

    def check(tables: Tables) -> None:
        problem = problem_of(MPI.COMM_SELF, tables)
        patches = method.patches(problem.blocks)
        require(len(patches) == len(problem.blocks), "patches() must give one patch for each block")
        for patch in patches:
            require_indices(patch, len(problem.mesh.cells), "a patch", ascending=True)
        media = LocalMedia(problem, built_in("parametrizer", "given"), method)
        for group in group_by_dirichlet(problem.loads):
            _check_space(method, problem, media, group)
        _check_accuracy(problem, *spaces_of(problem, method), accuracy)

    def check_or_refuse(tables: Tables) -> None:
        try:
            check(tables)
        except InputError as error:
            if tables not in claims.values():
                raise
            check(_WITH_TERMS)  # a refusal of this too is one of the mesh or the blocks
            raise ContractError(f"treats() names the term, but it is refused: {error}") from error

    run_suite(method, _PROBLEMS | claims, check_or_refuse, outputs)


def _check_space(method: Upscaler, problem: Problem, media: LocalMedia, group: list[int]) -> None:
    parametrization = media.parametrization
    kappa = parametrization.kappa(Draws.random(parametrization.laws, 1, 0, 2))
    context = context_of(problem, media, group, None, media.keys)
    space = method.upscale(context)
    require_indices(space.fixed, space.size, "fixed")
    first, second = np.random.default_rng(0).random((2, len(context.dirichlet_nodes)))
    require_shape(space.lift(first), space.fixed.shape, "lift(values)")
    require_close(
        space.lift(first - 2 * second), space.lift(first) - 2 * space.lift(second), "lift must be linear"
    )

    twins = {
        "upscale must give the same space each time": method.upscale(context),
        "the space made from its stored arrays must be the same": method.upscale(
            replace(context, stored=through_a_file(space.arrays()))
        ),
    }
    by_fingerprint: dict[str, tuple[Floats, LocalSystem]] = {}
    for index, patch in enumerate(media.patches):
        block, local = space.block(index), kappa[:, patch]
        own_nodes = context.fem.local_numbering(problem.blocks.cells(index))[0]
        _check_numbering(space, block, index, own_nodes, len(context.fem.points))
        system = _checked_solve(block, index, local, len(context.loads))
        if index % _CLOSER_LOOK_EVERY == 0:
            _check_invariants(block, local, system)
            for rule, twin in twins.items():
                _require_same(twin.block(index).problem.solve(local), system, rule)
        if (key := block.problem.fingerprint()) is not None:
            earlier_kappa, earlier = by_fingerprint.setdefault(key, (local, system))
            rule = f"block {index} shares a fingerprint with a block whose problem differs"
            require(earlier_kappa.shape == local.shape, rule)
            _require_same(block.problem.solve(earlier_kappa), earlier, rule, 1e-6)


def _check_numbering(space: CoarseSpace, block: Block, index: int, own_nodes: Ints, nodes: int) -> None:
    require_indices(block.rows, space.size, f"block({index}).rows")
    require_indices(block.columns, space.size, f"block({index}).columns")
    require_indices(block.nodes, nodes, f"block({index}).nodes", ascending=True)
    rule = f"block({index}).nodes must be the block's own and its terminals, unless the space is overlapping"
    require(space.overlapping or np.array_equal(block.nodes, own_nodes), rule)


def _checked_solve(block: Block, index: int, kappa: Floats, loads: int) -> LocalSystem:
    problem, columns, particular = block.problem, len(block.columns), len(block.particular)
    given = kappa.copy()
    matrix, basis = system = LocalSystem(*map(np.array, problem.solve(given)))
    require(np.array_equal(given, kappa), "solve must not change kappa")
    require_shape(matrix, (len(kappa), len(block.rows), columns), f"the matrix of block {index}")
    require_shape(basis, (len(kappa), len(block.nodes), columns + particular), f"the basis of block {index}")
    if particular:
        require_shape(block.particular, (particular, loads), f"block({index}).particular")
    if problem.test is None:
        require(np.array_equal(block.rows, block.columns), "without test functions, rows must equal columns")
        require_close(matrix.mT, matrix, "without test functions, the matrix must be symmetric")
    else:
        require_shape(
            problem.test, (len(block.nodes), len(block.rows)), f"the test functions of block {index}"
        )
    return system


def _check_invariants(block: Block, kappa: Floats, system: LocalSystem) -> None:
    problem, (matrix, basis) = block.problem, system
    if (norm := problem.norm(kappa[0])) is not None:
        require_shape(dense := norm.toarray(), (len(block.nodes),) * 2, "norm(kappa)")
        require(np.linalg.eigvalsh(dense)[0] > 0, "norm(kappa) must be positive definite")

    last = LocalSystem(matrix[1:], basis[1:])
    _require_same(problem.solve(kappa[1:]), last, "a draw's local system must not depend on its batch")
    scaled = LocalSystem(
        4 * matrix, basis * np.r_[np.ones(len(block.columns)), np.full(len(block.particular), 1 / 4)]
    )
    if problem.scales_with_kappa:
        rule = "scaling kappa by s must scale the matrix by s, particular solutions by 1/s and nothing else"
        _require_same(problem.solve(4 * kappa), scaled, f"{rule}, unless scales_with_kappa is False")
    if (affine := problem.affine()) is not None:
        _require_same(affine.solve(kappa), system, "affine() must describe the problem that solve solves")
    problem.release()
    _require_same(problem.solve(kappa), system, "solve must give the same after release")


def _require_same(found: LocalSystem, expected: LocalSystem, rule: str, tolerance: float = 1e-8) -> None:
    for one, other in zip(found, expected, strict=True):
        require_close(one, other, rule, tolerance)


def _check_accuracy(problem: Problem, media: LocalMedia, spaces: list[Upscaled], accuracy: float) -> None:
    parametrization = media.parametrization
    draw = Draws.random(parametrization.laws, 2, 0, 1)
    level = direct_level(problem, media, spaces)
    found = level.evaluate(draw, fields=True)
    assert found.coordinates is not None
    fine = FineModel(problem.fem, problem.loads)
    truth = fine.solve(parametrization.kappa(draw)[0])
    fine.close()
    fields, outputs = level.fields.expand(found.coordinates)[0], found.outputs.reshape(truth.outputs.shape)
    for index, load in enumerate(problem.loads):
        rule = f"for load {load.name!r} must be within `accuracy` of the fine model's"
        require_close(fields[index], truth.u[index], f"u {rule}", accuracy)
        require_close(outputs[index], truth.outputs[index], f"the outputs {rule}", accuracy)
