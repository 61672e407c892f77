"""The values of the Functions and Constants in a UFL expression, copied from all ranks."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from stomsfem_fx.arrays import Floats, Ints, digest
from stomsfem_fx.errors import InputError
from stomsfem_fx.fem.form_cache import compile_cached
from stomsfem_fx.fem.native.source_mesh import CHUNK, SourceMesh
from stomsfem_fx.geometry.reference import REFERENCE
from stomsfem_fx.parallel import together


def terminals(expression: Any, kind: Any) -> list[Any]:
    """The distinct leaves of this UFL class, in an order that is the same on all ranks."""
    from ufl.corealg.traversal import traverse_unique_terminals

    return [leaf for leaf in traverse_unique_terminals(expression) if isinstance(leaf, kind)]


def require_real_values(expression: Any, key: str) -> None:
    """Refuse an expression with unknowns, with symbols that have no values, or with complex numbers."""
    import dolfinx
    import ufl

    if terminals(expression, ufl.Argument):
        raise InputError("holds a trial or test function, which has no values", key)
    symbols = terminals(expression, ufl.Coefficient | ufl.Constant)
    if not all(isinstance(symbol, dolfinx.fem.Function | dolfinx.fem.Constant) for symbol in symbols):
        raise InputError("holds a UFL symbol with no values; use a dolfinx.fem.Function or Constant", key)
    if terminals(expression, ufl.classes.ComplexValue) or any(np.dtype(s.dtype).kind == "c" for s in symbols):
        raise InputError("has complex values; it must be real", key)


def evaluate_in_cells(expression: Any, mesh: Any, xi: Floats, cells: Ints, dtype: Any = np.float64) -> Floats:
    """(cells, points, *shape): DOLFINx's values at the same reference points of each cell. Not collective."""
    import dolfinx
    from mpi4py import MPI

    def build(options: dict[str, Any]) -> Any:
        return dolfinx.fem.Expression(expression, xi, MPI.COMM_SELF, jit_options=options, dtype=dtype)

    return compile_cached(build).eval(mesh, cells)


def cellwise_function(mesh: Any, degree: int, values: Floats) -> Any:
    """A discontinuous Function on a `serial_mesh`, from values (cells, nodes, *shape)."""
    import dolfinx

    element = _discontinuous(mesh.topology.cell_type.name, degree, values.shape[2:])
    function = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, element))
    by_node = function.x.array.reshape(-1, *values.shape[2:])
    by_node[function.function_space.dofmap.list] = values
    return function


def _discontinuous(cell_type: str, degree: int, shape: tuple[int, ...] = ()) -> Any:
    import basix.ufl

    return basix.ufl.element("Lagrange", cell_type, degree, shape=shape or None, discontinuous=True)


class GatheredFunction:
    """A Function as one polynomial on each cell of its mesh. Making one is collective.

    The polynomials are Lagrange interpolants of a degree whose space holds the element's. So they equal
    the Function, except for Piola-mapped elements on distorted cells, which are not polynomial.
    """

    def __init__(self, function: Any, source: SourceMesh, key: str) -> None:
        element = function.ufl_element()
        if any(own.is_quadrature for own in (element, *element.sub_elements)):
            cure = "interpolate or project it into a DG space"
            raise InputError(f"a Function in a quadrature space has values at some points only; {cure}", key)
        self.degree = element.embedded_superdegree
        self._element = _discontinuous(source.cell_type, self.degree).basix_element
        function = function.copy()
        function.x.scatter_forward()  # the user may have set the owned values only
        with together(source.mesh.comm):
            local = self._at_nodes(function, source.owned)
        self.values = source.gather(local.astype(float))

    def _at_nodes(self, function: Any, cells: Ints) -> Floats:
        import ufl

        space, element, nodes = function.function_space, function.ufl_element(), self._element.points
        is_nodal = not (element.is_mixed or element.is_symmetric or space.element.needs_dof_transformations)
        if not (is_nodal and element.pullback == ufl.identity_pullback):
            return evaluate_in_cells(function, space.mesh, nodes, cells, function.dtype)
        # The usual elements need no compiler: their values are their shape functions times their dofs.
        table = _table(element.basix_element, nodes)
        dofs = function.x.array.reshape(-1, space.dofmap.bs)[space.dofmap.list[cells]]
        return np.einsum("nd,cd...->cn...", table, dofs.reshape(-1, table.shape[1], *function.ufl_shape))

    def at(self, cells: Ints, xi: Floats) -> Floats:
        """(n, *shape): the values at one reference point in each of these cells."""
        values = np.empty((len(cells), *self.values.shape[2:]))
        for start in range(0, len(cells), CHUNK):
            part = slice(start, start + CHUNK)
            values[part] = np.einsum(
                "nd,nd...->n...", _table(self._element, xi[part]), self.values[cells[part]]
            )
        return values


def _table(element: Any, xi: Floats) -> Floats:
    """(points, dofs) shape functions. Round-off is taken from the zeros and ones, so labels stay whole."""
    table = element.tabulate(0, np.ascontiguousarray(xi, dtype=element.dtype))[0, :, :, 0]
    whole = table.round()
    return np.where(abs(table - whole) < 50 * np.finfo(table.dtype).eps, whole, table)


class Coefficients:
    """The Functions and Constants of some expressions, as they are now. Making one is collective."""

    def __init__(self, expressions: Sequence[Any], source: SourceMesh, key: str, unknown: Any = None) -> None:
        import ufl

        def leaves(kind: Any) -> list[Any]:
            return list(dict.fromkeys(leaf for own in expressions for leaf in terminals(own, kind)))

        self.functions = {
            function: GatheredFunction(function, source, key)
            for function in leaves(ufl.Coefficient)
            if function is not unknown
        }
        self._constants = {constant: np.array(constant.value, float) for constant in leaves(ufl.Constant)}
        self._geometry = leaves(ufl.classes.GeometricQuantity)

    def fingerprint(self) -> str:
        """A hash of the values."""
        return digest(*(function.values for function in self.functions.values()), *self._constants.values())

    def moved_to(self, mesh: Any, cells: Ints, corners: Floats) -> dict[Any, Any]:
        """For each leaf of the expressions, its equal on a `serial_mesh`, to be used in ``ufl.replace``.

        Cell i of that mesh has the reference coordinates ``corners[i]`` in the source cell ``cells[i]``.
        """
        import dolfinx

        cell_type = mesh.topology.cell_type.name
        moved = {quantity: type(quantity)(mesh.ufl_domain()) for quantity in self._geometry}
        moved |= {constant: dolfinx.fem.Constant(mesh, value) for constant, value in self._constants.items()}
        for symbol, function in self.functions.items():
            nodes = REFERENCE[cell_type].values(
                _discontinuous(cell_type, function.degree).basix_element.points
            )
            values = np.stack([function.at(cells, node @ corners) for node in nodes], axis=1)
            moved[symbol] = cellwise_function(mesh, function.degree, values)
        return moved
