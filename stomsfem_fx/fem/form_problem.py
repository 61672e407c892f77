"""A block's local problem, stated as UFL forms."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array, issparse

from stomsfem_fx.arrays import Floats, Ints, digest, rounded
from stomsfem_fx.fem.affine_matrix import AffineMatrix
from stomsfem_fx.fem.affine_problem import AffineProblem, Equations, Lazy, block_norm, forget_cached
from stomsfem_fx.fem.extension import ExtensionProblem
from stomsfem_fx.fem.form_kernels import NONLINEAR, FormError
from stomsfem_fx.fem.local_problem import NOISE, LocalProblem, LocalSystem
from stomsfem_fx.fem.patch import Data, Patch


class _Statement(NamedTuple):
    """The arguments of a `FormProblem`, evaluated and checked. Arrays of vectors are (nodes, count)."""

    fixed: Ints
    boundary: Floats
    loads: list[Any]
    constraints: list[Any]
    targets: Floats
    sources: list[Any]
    corners: Ints | None
    test: Floats | None
    data: Data


class FormProblem(LocalProblem):
    """For each column j, find u_j on the patch, and multipliers lambda, such that

        a(u_j, v) + sum_i lambda_i c_i(v) = L_j(v)   for all v that vanish at the ``fixed`` nodes,
        u_j = boundary[:, j] at those nodes,   and   c_i(u_j) = targets[i, j].

    The basis is u on the patch's block, and the local matrix is energy(u_j, w_i) for test functions w_i.
    These are equations (11), (12) and (15) of Hou, Li and Zhang with any form in the place of the first.

    - ``fixed``: fine nodes; ``boundary``: (fixed, columns), by default zero.
    - ``loads``: the L_j, by default zero. A linear form, a (patch nodes, columns) array, or a list of such.
    - ``constraints``: the c_i, likewise, but arrays are rows, (constraints, patch nodes).
    - ``targets``: (constraints, columns), by default zero.
    - ``sources``: like ``loads``, for particular solutions, whose boundary values and targets are zero.
    - ``corners``: fine nodes of the block; the columns are recombined to be the identity at them.
    - ``test``: (block nodes, rows), fixed test functions. None: the basis itself.
    - ``energy``: a bilinear form on the block. None: the equation's, conductivity grad u . grad v.
    - ``data``: the values on the patch of coefficients, as for `Patch.assemble`.

    Every keyword but ``energy`` may be a function without arguments, which is called when first needed
    and again after `release`. Forms that are not affine in kappa are assembled anew for every draw.
    """

    def __init__(
        self,
        patch: Patch,
        a: Any,
        *,
        fixed: Lazy[Ints | None] = None,
        boundary: Lazy[Floats | None] = None,
        loads: Any = None,
        constraints: Any = None,
        targets: Lazy[Floats | None] = None,
        sources: Any = None,
        corners: Lazy[Ints | None] = None,
        test: Lazy[Floats | None] = None,
        energy: Any = None,
        data: Lazy[Data | None] = None,
    ) -> None:
        if not isinstance(patch, Patch):
            raise FormError(f"a FormProblem needs a Patch(symbols, cells), not this {type(patch).__name__}")
        self._patch, self._a, self._energy = patch, a, energy
        self._arguments: list[Any] = [
            fixed,
            boundary,
            loads,
            constraints,
            targets,
            sources,
            corners,
            test,
            data,
        ]

    @property
    def test(self) -> Floats | None:  # type: ignore[override]
        """(block nodes, rows): the fixed test functions, if there are any."""
        return None if self._arguments[-2] is None else self._statement.test

    @property
    def scales_with_kappa(self) -> bool:  # type: ignore[override]
        """Read from the powers of kappa in the forms."""
        given = self._statement
        with_kappa, without = [*self._bilinear, *given.loads], [*given.constraints, *given.sources]
        return self._powers(with_kappa) <= {1} and self._powers(without) <= {0}

    def affine(self) -> AffineProblem | None:
        return self._affine

    def solve(self, kappa: Floats) -> LocalSystem:
        if self._affine is not None:
            return self._affine.solve(kappa)
        systems = [self._assembled(own).solve(own[None]) for own in kappa]
        return LocalSystem(*map(np.concatenate, zip(*systems, strict=True)))

    def fingerprint(self) -> str:
        patch, given = self._patch, self._statement
        nodes = patch.nodes

        def key(item: Any) -> str:
            if isinstance(item, np.ndarray):  # columns may differ widely in size
                return digest(item.shape, *(rounded(column, NOISE) for column in item.T))
            return "" if item is None else patch._fingerprint(item, given.data)

        groups = self._bilinear, given.loads, given.constraints, given.sources
        return digest(
            patch.symbols.fem.fingerprint(patch.cells),
            np.searchsorted(patch.cells, patch.block),
            *(None if own is None else np.searchsorted(nodes, own) for own in (given.fixed, given.corners)),
            *map(key, (given.boundary, given.targets.T, given.test)),
            [[key(item) for item in group] for group in groups],
        )

    def norm(self, kappa: Floats) -> csr_array:
        patch = self._patch
        own = np.ravel(kappa)[np.searchsorted(patch.cells, patch.block)]
        return block_norm(patch.symbols.fem, patch.block, own)

    def release(self) -> None:
        forget_cached(self)

    @property
    def _bilinear(self) -> list[Any]:
        return [self._a] if self._energy is None else [self._a, self._energy]

    def _powers(self, items: list[Any]) -> set[int]:
        return set().union(
            *({0} if isinstance(item, np.ndarray) else self._patch._kernels(item).powers for item in items)
        )

    @cached_property
    def _affine(self) -> AffineProblem | None:
        given = self._statement
        items = [*self._bilinear, *given.loads, *given.constraints, *given.sources]
        return None if NONLINEAR in self._powers(items) else self._assembled(None)

    def _assembled(self, kappa: Floats | None) -> AffineProblem:
        """The problem for every kappa, or for this one alone."""
        patch, given = self._patch, self._statement

        def matrix(item: Any) -> AffineMatrix:
            if isinstance(item, np.ndarray):
                return AffineMatrix.constant(item)
            return patch._matrix(item, given.data, kappa)

        def vectors(items: list[Any]) -> AffineMatrix:
            return AffineMatrix.beside(len(patch.nodes), [matrix(item) for item in items])

        common = patch.symbols.fem, patch.cells, given.fixed, given.boundary
        keywords: dict[str, Any] = {"block": patch.block, "corners": given.corners, "test": given.test}
        is_stiffness = patch._is_stiffness(self._a, given.data)
        is_plain = not given.loads and not given.constraints and self._powers(given.sources) <= {0}
        if is_stiffness and is_plain and self._energy is None and len(given.fixed):
            sources = vectors(given.sources).at(np.zeros(0)).toarray() if given.sources else None
            return ExtensionProblem(*common, sources=sources, **keywords)
        loads = given.loads or [np.zeros((len(patch.nodes), given.boundary.shape[1]))]
        equations = Equations(
            vectors([*loads, *given.sources]),
            vectors(given.constraints).transposed,
            given.targets,
            None if is_stiffness else matrix(self._a),
            None if self._energy is None else matrix(self._energy),
        )
        problem = AffineProblem(*common, equations, **keywords)
        problem.scales_with_kappa = self.scales_with_kappa
        if (energy := equations.energy) is not None:
            if not np.isin(np.r_[energy.rows, energy.columns], problem.block_nodes).all():
                raise FormError("energy reaches beyond the block; use dx_block, ds_block and dS_block in it")
            if given.test is None and not energy.is_symmetric:
                raise FormError("energy is not symmetric, so the problem needs test functions")
        return problem

    @cached_property
    def _statement(self) -> _Statement:
        import ufl

        patch = self._patch
        fixed, boundary, loads, constraints, targets, sources, corners, test, data = (
            own() if callable(own) and not isinstance(own, ufl.Form | ufl.core.expr.Expr) else own
            for own in self._arguments
        )
        data = data or {}
        if not np.isin(patch.block, patch.cells).all():
            raise FormError("the block's cells must be among the patch's")
        for name, form in zip(("a", "energy"), self._bilinear, strict=False):
            self._require_rank(name, form, 2)
        loads, load_count = self._vectors("loads", loads, data)
        constraints, count = self._vectors("constraints", constraints, data)
        sources, source_count = self._vectors("sources", sources, data)
        widths = [np.shape(own)[-1] for own in (boundary, targets) if np.ndim(own) == 2]
        columns = load_count if loads else widths[0] if widths else 0
        fixed = _nodes("fixed", [] if fixed is None else fixed, patch.nodes, "patch")
        boundary = _array("boundary", boundary, {"fixed nodes": len(fixed), "columns": columns})
        targets = _array("targets", targets, {"constraints": count, "columns": columns})
        if not columns + source_count:
            raise FormError("the problem has nothing to solve for; give boundary, loads, targets or sources")
        if corners is not None or test is not None:
            own = np.unique(patch.symbols.fem.mesh.cells[patch.block])
            if test is not None:
                rows = np.shape(test)[-1] if np.ndim(test) == 2 else columns
                test = _array("test", test, {"block nodes": len(own), "rows": rows})
            if corners is not None and len(corners := _nodes("corners", corners, own, "block")) != columns:
                raise FormError(f"there are {len(corners)} corners for {columns} columns")
        return _Statement(fixed, boundary, loads, constraints, targets, sources, corners, test, data)

    def _require_rank(self, name: str, form: Any, rank: int) -> None:
        self._patch._kernels(form)
        if len(form.arguments()) != rank:
            kinds = "a number, with neither u nor v", "linear, in one of u and v", "bilinear, in both u and v"
            raise FormError(f"{name} must be {kinds[rank]}, but is {kinds[len(form.arguments())]}")

    def _vectors(self, name: str, given: Any, data: Data) -> tuple[list[Any], int]:
        """A list of linear forms and (nodes, count) arrays, and how many vectors they make."""
        nodes, items, total = len(self._patch.nodes), [], 0
        for item in [] if given is None else given if isinstance(given, list | tuple) else [given]:
            if isinstance(item, np.ndarray) or issparse(item):
                array = np.asarray(item if isinstance(item, np.ndarray) else item.toarray(), float)
                item = array[:, None] if array.ndim == 1 else array.T if name == "constraints" else array
                if item.ndim != 2 or len(item) != nodes or not np.isfinite(item).all():
                    wanted = f"(constraints, {nodes})" if name == "constraints" else f"({nodes}, count)"
                    raise FormError(
                        f"an array of {name} must be finite with shape {wanted}, not {array.shape}"
                    )
                count = item.shape[1]
            else:
                self._require_rank(name, item, 1)
                count = self._patch._values(item, data)[1] or 1
            items += [item] * bool(count)
            total += count
        return items, total


def _nodes(name: str, given: Any, members: Ints, where: str) -> Ints:
    nodes = np.asarray(given) if np.size(given) else np.zeros(0, int)
    is_vector = nodes.ndim == 1 and nodes.dtype.kind in "iu"
    if not is_vector or np.count_nonzero(np.isin(members, nodes)) != len(nodes):
        raise FormError(f"{name} must list distinct nodes of the {where}, by their numbers in the fine mesh")
    return nodes


def _array(name: str, given: Any, axes: dict[str, int]) -> Floats:
    shape = tuple(axes.values())
    array = np.zeros(shape) if given is None else np.asarray(given, float)
    if array.shape != shape:
        raise FormError(f"{name} has shape {array.shape}, but ({', '.join(axes)}) is {shape}")
    if not np.isfinite(array).all():
        raise FormError(f"{name} holds numbers that are not finite")
    return array
