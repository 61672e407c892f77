"""The FFCx kernels of a UFL form, and how the form depends on kappa."""

from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from stomsfem_fx.arrays import Floats
from stomsfem_fx.errors import RunError
from stomsfem_fx.fem.form_cache import compile_form
from stomsfem_fx.linalg import Kernel, load_kernel

PATCH, BLOCK, BOUNDARY, CUT = range(4)
"""The subdomain numbers of the measures. Those of `Symbols.ds_on` follow."""
KINDS = "cell", "exterior_facet", "interior_facet"
"""The integrals that forms may hold, in the order in which FFCx lists them."""
NONLINEAR = 2
"""Stands for every dependence on kappa other than the powers 0 and 1."""

_DECLARATION = """
void tabulate(int64_t kernel, int64_t count, int64_t size, double *tensors, int64_t n_coefficients,
              const double *coefficients, const double *constants, int64_t n_coordinates,
              const double *coordinates);
"""


class FormError(RunError, ValueError):
    """A local problem or a form is stated wrongly."""


class FormKernel(NamedTuple):
    """The compiled integrand of one measure."""

    kind: str
    region: int
    address: int

    def tabulate(self, size: int, coefficients: Floats, constants: Floats, corners: Floats) -> Floats:
        """The flat element tensors (entities, size), from each entity's coefficients and 3D vertices."""
        count = len(corners)
        tensors = np.zeros((count, size))
        inputs = coefficients.shape[1], coefficients, constants, corners[0].size, corners
        _loop().tabulate(self.address, count, size, tensors, *inputs)
        return tensors


class FormKernels(NamedTuple):
    """What all forms with one UFL signature share."""

    kernels: list[FormKernel]
    coefficients: list[int]
    """The positions in ``form.coefficients()`` of those that the kernels read."""
    powers: frozenset[int]
    """The powers of kappa in the form: some of 0, 1 and `NONLINEAR`."""
    uses_position: bool
    signature: str
    """Equal for forms that differ only in their coefficients and places."""
    compiled: Any
    """Keeps the kernels loaded."""


_known: dict[tuple[str, int], FormKernels] = {}


@cache
def _loop() -> Kernel:
    return load_kernel(Path(__file__).with_name("tabulate.c"), _DECLARATION)


def kernels_of(form: Any, kappa: Any) -> FormKernels:
    """Compile the form, unless this process has met one that differs only in its coefficients and places."""
    position = next((i for i, known in enumerate(form.coefficients()) if known is kappa), -1)
    general, places = _with_places_in_order(form)
    key = general.signature(), position
    if key not in _known:
        _known[key] = _compile(general, kappa)
    found = _known[key]
    if not places:
        return found
    return found._replace(
        kernels=[own._replace(region=places.get(own.region, own.region)) for own in found.kernels]
    )


def _with_places_in_order(form: Any) -> tuple[Any, dict[int, int]]:
    """The form with its places renumbered from the first on, and the number that each had.

    Each block's sides are places of their own, and would otherwise be compiled one by one.
    """
    import ufl

    given = sorted(
        {
            own
            for own in (part.subdomain_id() for part in form.integrals())
            if isinstance(own, int) and own > CUT
        }
    )
    if not given:
        return form, {}
    new = {old: number for number, old in enumerate(given, CUT + 1)}
    integrals = [
        part.reconstruct(subdomain_id=new.get(part.subdomain_id(), part.subdomain_id()))
        for part in form.integrals()
    ]
    return ufl.Form(integrals), {number: old for old, number in new.items()}


def _compile(form: Any, kappa: Any) -> FormKernels:
    import ufl
    from ufl.algorithms.analysis import has_type
    from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
    from ufl.algorithms.check_arities import ArityMismatch

    if others := {own.integral_type() for own in form.integrals()} - set(KINDS):
        raise FormError(f"a form may integrate over cells and facets only, not over {min(others)!r}")
    form = ufl.Form(
        [
            own.reconstruct(subdomain_id=0) if own.subdomain_id() == "everywhere" else own
            for own in form.integrals()
        ]
    )
    if len(arguments := form.arguments()) == 1:  # FFCx expects the test function in a linear form
        form = ufl.replace(form, {arguments[0]: ufl.TestFunction(arguments[0].ufl_function_space())})
    try:
        compiled = compile_form(form)
    except ArityMismatch as error:
        raise FormError(f"every term of a form must be linear in the same of u and v ({error})") from error
    except RunError:
        raise
    except (ValueError, RuntimeError) as error:
        raise FormError(f"FFCx cannot compile a form: {error}") from error
    ufcx, ffi = compiled.ufcx_form, compiled.module.ffi
    kernels = [
        FormKernel(
            kind,
            ufcx.form_integral_ids[i],
            int(ffi.cast("intptr_t", ufcx.form_integrals[i].tabulate_tensor_float64)),
        )
        for number, kind in enumerate(KINDS)
        for i in range(ufcx.form_integral_offsets[number], ufcx.form_integral_offsets[number + 1])
    ]
    integrands = [apply_algebra_lowering(own.integrand()) for own in form.integrals()]
    return FormKernels(
        kernels,
        [ufcx.original_coefficient_positions[i] for i in range(ufcx.num_coefficients)],
        frozenset().union(*(_powers(integrand, kappa) for integrand in integrands)),
        has_type(form, ufl.SpatialCoordinate),
        form.signature(),
        compiled,
    )


def _powers(integrand: Any, kappa: Any) -> frozenset[int]:
    """Read from the expression itself, as no trial values of kappa could show that a form is affine."""
    from ufl import classes as c
    from ufl.corealg.traversal import unique_post_traversal

    linear = (c.Sum, c.Indexed, c.IndexSum, c.ComponentTensor, c.ListTensor, c.Restricted, c.Grad)
    wrappers = c.Conj, c.Real, c.Variable
    found: dict[Any, set[int]] = {}
    for node in unique_post_traversal(integrand):
        parts = [found[operand] for operand in node.ufl_operands]
        if isinstance(node, c.Zero | c.MultiIndex | c.Label):
            own = set()
        elif not parts:
            own = {int(node is kappa)}
        elif isinstance(node, linear + wrappers):
            own = set().union(*parts)
        elif isinstance(node, c.Product):
            own = {min(left + right, NONLINEAR) for left in parts[0] for right in parts[1]}
        elif isinstance(node, c.Division) and parts[1] <= {0}:
            own = parts[0]
        elif isinstance(node, c.Conditional) and parts[0] <= {0}:
            own = parts[1] | parts[2]
        else:
            own = {0} if set().union(*parts) <= {0} else {NONLINEAR}
        found[node] = own
    return frozenset(found[integrand])
