"""An output that is given as a UFL form, linear in u."""

from collections.abc import Callable
from typing import Any

import numpy as np

from stomsfem_fx.arrays import Ints, digest
from stomsfem_fx.case.messages import position, shown
from stomsfem_fx.errors import InputError
from stomsfem_fx.fem.form_cache import compile_form
from stomsfem_fx.fem.functional import Functional
from stomsfem_fx.fem.native.coefficients import Coefficients, require_real_values, terminals
from stomsfem_fx.fem.native.source_mesh import SourceMesh, serial_mesh
from stomsfem_fx.fem.native.subdomains import Subdomain
from stomsfem_fx.geometry.mesh import Mesh
from stomsfem_fx.parallel import together

_ONE_MESH = (
    "all of it must be on the mesh of u, which is u.function_space.mesh; "
    "give your own mesh as mesh.dolfinx, or interpolate onto that of u"
)


def form_functional(form: Any, mesh: Mesh, key: str) -> Functional:
    """The weights of a `GatheredForm`, or of a user's function, which gets u on a copy of this mesh."""
    if not isinstance(form, GatheredForm):
        form = GatheredForm(form, SourceMesh(serial_mesh(mesh.cell_type, mesh.points, mesh.cells), key), key)
    return form.functional(mesh)


class GatheredForm:
    """The form ``make(u)`` with a copy of its coefficients and tags. Making one is collective."""

    def __init__(self, make: Callable[[Any], Any], source: SourceMesh, key: str) -> None:
        import dolfinx

        self._source, self._key = source, key
        space = dolfinx.fem.functionspace(source.mesh, ("Lagrange", 1))
        self._u = dolfinx.fem.Function(space, name="u", dtype=source.mesh.geometry.x.dtype)
        with together(source.mesh.comm):
            self._integrals = _linear_integrals(make, self._u, key)
        integrands = [integral.integrand() for integral in self._integrals]
        self._coefficients = Coefficients(integrands, source, key, unknown=self._u)
        self._subdomains = [Subdomain(integral, source, key) for integral in self._integrals]

    def fingerprint(self) -> str:
        """A hash of the coefficients and tags."""
        return digest(self._coefficients.fingerprint(), *(own.marks for own in self._subdomains))

    def functional(self, mesh: Mesh) -> Functional:
        """Assemble the form on a mesh whose cells lie within the source's. Not collective.

        With a discontinuous linear test function v in place of u, the entries of the vector are the
        weights of each cell's own vertices.
        """
        import dolfinx
        import ufl

        source = self._source
        holders = source.cells_at(mesh.midpoints, self._key)
        corners = np.stack(
            [source.pull_back(holders, mesh.points[vertex]) for vertex in mesh.cells.T], axis=1
        )
        copy = serial_mesh(mesh.cell_type, source.embedded(mesh.points), mesh.cells)
        copy.topology.create_connectivity(mesh.dim - 1, mesh.dim)
        space = dolfinx.fem.functionspace(copy, ("DG", 1))
        moved = self._coefficients.moved_to(copy, holders, corners) | {self._u: ufl.TestFunction(space)}

        integrals: list[Any] = []
        entities: dict[Any, list[tuple[int, Ints]]] = {}
        for tag, (integral, subdomain) in enumerate(zip(self._integrals, self._subdomains, strict=True)):
            measure = ufl.Measure(subdomain.kind, copy, tag, metadata=integral.metadata())
            integrals += (ufl.replace(integral.integrand(), moved) * measure).integrals()
            rows = subdomain.entities(mesh, holders, corners)
            kind = dolfinx.fem.IntegralType[subdomain.kind]
            entities.setdefault(kind, []).append((tag, rows.ravel().astype(np.int32)))
        form = ufl.Form(integrals)
        values = [{own: own for own in leaves} for leaves in (form.coefficients(), form.constants())]
        assembled = dolfinx.fem.create_form(compile_form(form), [space], copy, entities, *values)
        weights = dolfinx.fem.assemble_vector(assembled).array[space.dofmap.list]

        if not (is_finite := np.isfinite(weights).all(axis=1)).all():
            where = position(mesh.midpoints[is_finite.argmin()])
            raise InputError(f"the form is infinite or not a number (NaN) near {where}", self._key)
        cells = np.flatnonzero(weights.any(axis=1)).astype(np.int32)
        return Functional(None, cells, weights[cells])


def _linear_integrals(make: Callable[[Any], Any], u: Any, key: str) -> list[Any]:
    """Call the user's function, and refuse all but a scalar functional that is linear in u."""
    import ufl
    from ufl.algorithms import compute_form_data, expand_derivatives
    from ufl.algorithms.check_arities import ArityMismatch

    try:
        form = make(u)
    except Exception as error:
        hint = f" ({_ONE_MESH})" * ("Multiple domains" in str(error))
        raise InputError(f"the function raised {type(error).__name__}: {error}{hint}", key) from error
    if not isinstance(form, ufl.Form):
        got = "an expression with no measure" if isinstance(form, ufl.core.expr.Expr) else shown(form)
        raise InputError(f"the function must return a UFL form, such as u * ufl.dx; got {got}", key)
    integrals = expand_derivatives(form).integrals()
    domain, v = u.function_space.mesh.ufl_domain(), ufl.TestFunction(u.function_space)
    if not any(u in set(terminals(integral.integrand(), ufl.Coefficient)) for integral in integrals):
        raise InputError("the form does not depend on u", key)
    for integral in integrals:
        integrand = integral.integrand()
        require_real_values(integrand, key)
        varying = terminals(integrand, ufl.Coefficient | ufl.classes.GeometricQuantity)
        if {integral.ufl_domain(), *map(ufl.domain.extract_unique_domain, varying)} != {domain}:
            raise InputError(f"the form mixes several meshes; {_ONE_MESH}", key)
    try:
        compute_form_data(ufl.replace(ufl.Form(integrals), {u: v}))
    except ArityMismatch:
        cause = "the form must be linear in u: each term has u or a derivative of u as a factor, once"
        raise InputError(cause, key) from None
    except ValueError as error:
        raise InputError(f"UFL cannot use the form: {error}", key) from error
    return list(integrals)
