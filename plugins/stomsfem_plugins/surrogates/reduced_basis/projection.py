"""The affine precomputation: each term of kappa projected on the reduced spaces."""

import numpy as np

from stomsfem_fx.interfaces import Floats
from stomsfem_plugins.surrogates.reduced_basis.energy import Energy
from stomsfem_plugins.surrogates.reduced_basis.program import Form, GroupShape, Header, Kind, Program
from stomsfem_plugins.surrogates.reduced_basis.spaces import SKETCHES, Group, Spaces, reciprocal
from stomsfem_plugins.surrogates.reduced_basis.terms import Terms


def project(spaces: Spaces, terms: Terms, shapes: list[GroupShape]) -> Program:
    problem, columns = spaces.problem, spaces.columns
    numbers, vectors = [np.ones(2), *terms.numbers()], [spaces.lifts[:, :0]]
    for group, shape in zip(spaces.groups, shapes, strict=True):
        if group.kind == Kind.CONSTANT:
            vectors.append(spaces.lifts[:, group.columns])
        else:
            tables = _particular_tables if group.kind == Kind.PARTICULAR else _extension_tables
            own_vectors, own_numbers = tables(spaces, terms, group, shape)
            vectors.append(own_vectors)
            numbers += own_numbers
    modes = np.hstack(vectors)[problem.block_nodes]

    if problem.corner_rows is None:
        unmix, corners = np.linalg.inv(spaces.rotation), modes[:0]
    else:
        unmix = np.linalg.inv(spaces.lifts[problem.block_nodes[problem.corner_rows]])
        corners = unmix @ modes[problem.corner_rows]
    header = Header(
        variables=len(terms.medium.laws),
        terms=len(terms),
        checks=0 if terms.checks is None else len(terms.checks),
        transform=terms.transform,
        form=spaces.form,
        rows=columns if problem.test is None else problem.test.shape[1],
        columns=columns,
        particular=problem.sources.shape[1],
        corners=len(corners),
        sketches=SKETCHES,
        modes=modes.shape[1],
        groups=len(shapes),
    )
    return Program.of(
        header, shapes, np.concatenate([part.ravel() for part in numbers]), unmix.T, corners, modes
    )


def _table(energy: Energy, terms: Terms, vectors: Floats, sketches: Floats, unknowns: int) -> list[Floats]:
    """The triangle of the first ``unknowns`` vectors, and the rows of the others and of the sketches."""
    products = energy.products(terms.fields, np.hstack([vectors, sketches]), vectors)
    return [products[np.tril_indices(unknowns)], products[unknowns:]]


def _by_term(parts: list[Floats]) -> Floats:
    """(terms, all entries)"""
    return np.vstack([part.reshape(-1, part.shape[-1]) for part in parts]).T


def _extension_tables(
    spaces: Spaces, terms: Terms, group: Group, shape: GroupShape
) -> tuple[Floats, list[Floats]]:
    lifts, numbers = spaces.lifts[:, group.columns], []
    outer = lifts[:, :0]
    if (edges := spaces.edges) and group.outer:
        on_edges = np.hstack([group.outer.functions[:, : shape.outer], lifts[edges.nodes]])
        numbers += [reciprocal(spaces.edge_energies[group.columns])]
        numbers += [_by_term(_table(edges.energy, terms, on_edges, edges.sketches, shape.outer))]
        outer = spaces.extend(on_edges[:, : shape.outer])
    vectors = np.hstack([group.inner.functions[:, : shape.inner], outer, lifts])
    parts = _table(spaces.energy, terms, vectors, spaces.sketches, shape.inner)
    if spaces.form != Form.SCHUR:
        tests = vectors
        if (given := spaces.problem.test) is not None:
            tests = np.zeros((len(vectors), given.shape[1]))
            tests[spaces.problem.block_nodes] = given
        parts.append(spaces.block_energy.products(terms.fields, tests, vectors))
    return vectors, [*numbers, np.ones(shape.columns), _by_term(parts)]


def _particular_tables(
    spaces: Spaces, terms: Terms, group: Group, shape: GroupShape
) -> tuple[Floats, list[Floats]]:
    """The load takes the place of a lift, in the term that no variable multiplies."""
    modes, column = group.inner.functions[:, : shape.inner], group.columns.start
    load = spaces.problem.sources[:, column - spaces.columns]
    triangle, rows = _table(spaces.energy, terms, np.c_[modes, 0 * load], spaces.sketches, shape.inner)
    rows[0, :-1, 0] = -load @ modes
    rows[1:, -1, 0] = -load @ spaces.sketches
    return modes, [reciprocal(spaces.energies[group.columns]), _by_term([triangle, rows])]
