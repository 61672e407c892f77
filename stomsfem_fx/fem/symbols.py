"""The UFL symbols in which local problems are written."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from stomsfem_fx.arrays import Floats, Ints, digest
from stomsfem_fx.fem.discretisation import Discretisation
from stomsfem_fx.fem.form_kernels import BLOCK, BOUNDARY, CUT, PATCH, FormError
from stomsfem_fx.fem.forms import ufl_domain
from stomsfem_fx.geometry.places import find_place


class CoefficientValues(NamedTuple):
    """What a coefficient has one value for ("cell", "node" or ""), and its values on the whole mesh."""

    per: str
    values: Floats | None


class Symbols:
    """Functions, coefficients and measures on a mesh, for forms that any `Patch` of it can assemble.

    Write each form once and use it for all blocks. A form is compiled when it is first needed.
    """

    def __init__(self, fem: Discretisation) -> None:
        import basix.ufl
        import ufl

        mesh = fem.mesh
        self.fem = fem
        """The discretisation whose mesh and scale the symbols refer to."""
        self._domain = domain = ufl_domain(mesh.cell_type, mesh.dim)
        self._given: dict[Any, CoefficientValues] = {}
        self._places: list[Ints] = []
        self._numbers: dict[str, int] = {}
        space = ufl.FunctionSpace(domain, basix.ufl.element("Lagrange", mesh.cell_type, 1))
        self.u = ufl.TrialFunction(space)
        """The trial function, in first-order Lagrange elements."""
        self.v = ufl.TestFunction(space)
        """The test function."""
        self.kappa = self.cell_field()
        """The random scalar, constant on each cell."""
        scale = fem.scale[:, :, None] * np.eye(mesh.dim) if fem.scale.ndim == 2 else fem.scale
        self.conductivity = self.kappa * self.cell_field(scale)
        """kappa times the medium's ``scale``: a scalar or a tensor, so write ``conductivity * grad(u)``."""
        self.x = ufl.SpatialCoordinate(domain)
        """The position. Blocks whose forms use it never share a fit."""
        self.n = ufl.FacetNormal(domain)
        """The outward unit normal."""
        self.h = ufl.CellDiameter(domain)
        """The diameter of a fine cell."""
        self.dx = ufl.Measure("dx", domain, PATCH)
        """The patch's cells."""
        self.dx_block = ufl.Measure("dx", domain, BLOCK)
        """The block's cells."""
        self.ds = ufl.Measure("ds", domain, PATCH)
        """The whole rim of the patch."""
        self.ds_block = ufl.Measure("ds", domain, BLOCK)
        """The whole rim of the block, seen from inside it."""
        self.ds_boundary = ufl.Measure("ds", domain, BOUNDARY)
        """The part of the patch's rim that lies on the domain's boundary."""
        self.ds_cut = ufl.Measure("ds", domain, CUT)
        """The part of the patch's rim that lies inside the domain."""
        self.dS = ufl.Measure("dS", domain, PATCH)
        """The facets between two cells of the patch. The "+" side is the cell with the lower number."""
        self.dS_block = ufl.Measure("dS", domain, BLOCK)
        """The facets between two cells of the block."""
        flux, slope = self.conductivity * ufl.grad(self.u), ufl.grad(self.v)
        self._stiffness = [product(flux, slope) * self.dx for product in (ufl.dot, ufl.inner)]

    def ds_on(self, place: str | Ints) -> Any:
        """The part of the patch's rim in a place of the case file, or among (facets, vertices) fine nodes."""
        mesh = self.fem.mesh
        facets = find_place(mesh, place).facets if isinstance(place, str) else np.asarray(place)
        if facets.shape[1:] != mesh.reference.facets.shape[1:]:
            raise FormError(f"ds_on needs a place or the nodes of facets, not an array {facets.shape}")
        if (key := digest(facets)) not in self._numbers:
            self._places.append(facets)
            self._numbers[key] = CUT + len(self._places)
        return self.ds(self._numbers[key])

    def constant(self, value: ArrayLike | None = None, shape: tuple[int, ...] = ()) -> Any:
        """A number or tensor. Unlike a Python number in a form, another value needs no new compilation.

        Without a value it has this ``shape``, and gets its value from the ``data`` of each use.
        """
        return self._coefficient("", value, shape)

    def cell_field(self, values: ArrayLike | None = None, shape: tuple[int, ...] = ()) -> Any:
        """A coefficient that is constant on each cell, from (cells, ...) values on the whole mesh.

        Without values it has this ``shape``, and gets (patch cells, ...) values from ``data``.
        """
        return self._coefficient("cell", values, shape)

    def nodal_field(self, values: ArrayLike | None = None, shape: tuple[int, ...] = ()) -> Any:
        """A continuous first-order function, from (nodes, ...) values on the whole mesh.

        Without values it has this ``shape``, and gets (patch nodes, ...) values from ``data``.
        """
        return self._coefficient("node", values, shape)

    def _coefficient(self, per: str, given: ArrayLike | None, shape: tuple[int, ...]) -> Any:
        import basix.ufl
        import ufl

        mesh = self.fem.mesh
        values = None if given is None else np.asarray(given, float)
        if values is not None:
            count = len(mesh.cells if per == "cell" else mesh.points)
            if per and values.shape[:1] != (count,):
                raise FormError(f"a field needs a value for each of {count} {per}s, not {values.shape}")
            shape = values.shape[bool(per) :]
        if per:
            family, degree = ("DG", 0) if per == "cell" else ("Lagrange", 1)
            element = basix.ufl.element(family, mesh.cell_type, degree, shape=shape or None)
            symbol = ufl.Coefficient(ufl.FunctionSpace(self._domain, element))
        else:
            symbol = ufl.Constant(self._domain, shape)
        self._given[symbol] = CoefficientValues(per, values)
        return symbol
