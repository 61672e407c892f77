"""The affine precomputation: each term of kappa projected on the reduced spaces."""

import numpy as np

from stomsfem_fx.fem import ExtensionProblem
from stomsfem_fx.interfaces import Floats
from stomsfem_plugins.surrogates.reduced_basis.program import SQUARE, Form, GroupShape, Header, Kind, Program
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
    functions = np.hstack(vectors)[problem.block_nodes]

    if problem.corner_rows is None:
        unmix, corners = np.linalg.inv(spaces.rotation), functions[:0]
    else:
        unmix = np.linalg.inv(spaces.lifts[problem.block_nodes[problem.corner_rows]])
        corners = unmix @ functions[problem.corner_rows]
    header = Header(
        variables=len(terms.medium.laws),
        terms=len(terms),
        checks=0 if terms.checks is None else len(terms.checks),
        transform=terms.transform,
        form=spaces.form + SQUARE * spaces.galerkin.is_square,
        rows=columns if problem.test is None else problem.test.shape[1],
        columns=columns,
        particular=len(spaces.energies) - columns,
        corners=len(corners),
        sketches=SKETCHES,
        modes=functions.shape[1],
        groups=len(shapes),
    )
    return Program.of(
        header, shapes, np.concatenate([part.ravel() for part in numbers]), unmix.T, corners, functions
    )


def _table(products: Floats, unknowns: int, is_square: bool = False) -> list[Floats]:
    """From (vectors and sketches, vectors, terms): the unknowns' matrix, and the rows of the others.

    The row of a known vector begins with what it adds to the unknowns' equations.
    """
    own, rows = products[:unknowns, :unknowns], products[unknowns:]
    rows[: products.shape[1] - unknowns, :unknowns] = products[:unknowns, unknowns:].swapaxes(0, 1)
    return [own if is_square else own[np.tril_indices(unknowns)], rows]


def _projected(
    spaces: Spaces, terms: Terms, group: Group, shape: GroupShape, known: Floats, mixing: Floats
) -> tuple[Floats, list[Floats]]:
    """The group's unknown vectors and then the ``known`` ones, with their `_table`."""
    galerkin = spaces.galerkin
    vectors = np.hstack([galerkin.unknowns(group.inner.functions[:, : shape.inner - galerkin.border]), known])
    products = galerkin.products(terms.fields, vectors, spaces.sketches, shape.inner, mixing)
    return vectors, _table(products, shape.inner, galerkin.is_square)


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
        products = edges.energy.products(terms.fields, np.hstack([on_edges, edges.sketches]), on_edges)
        numbers += [_by_term(_table(products, shape.outer))]
        outer = edges.extend(on_edges[:, : shape.outer])
    mixing = np.eye(len(spaces.energies), spaces.columns) @ spaces.rotation[:, group.columns]
    vectors, parts = _projected(spaces, terms, group, shape, np.hstack([outer, lifts]), mixing)
    if spaces.form != Form.SCHUR and not isinstance(spaces.problem, ExtensionProblem):
        # The kernel reads a lift's own product as the softness of the medium, which only an energy tells.
        parts[1][: shape.columns, -shape.columns :] = np.eye(1, len(terms.fields))
    if spaces.form != Form.SCHUR:
        tests = vectors
        if (given := spaces.problem.test) is not None:
            tests = np.zeros((len(vectors), given.shape[1]))
            tests[spaces.problem.block_nodes] = given
        energy = spaces.problem.equations.energy or spaces.block_energy
        parts.append(energy.products(terms.fields, tests, vectors))
    return vectors, [*numbers, np.ones(shape.columns), _by_term(parts)]


def _particular_tables(
    spaces: Spaces, terms: Terms, group: Group, shape: GroupShape
) -> tuple[Floats, list[Floats]]:
    """A particular solution has a load, and its lift is zero."""
    mixing = np.eye(len(spaces.energies))[:, group.columns]
    vectors, parts = _projected(spaces, terms, group, shape, np.zeros((len(spaces.lifts), 1)), mixing)
    return vectors[:, :-1], [reciprocal(spaces.energies[group.columns]), _by_term(parts)]
