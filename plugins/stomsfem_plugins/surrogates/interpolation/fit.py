"""A finished interpolant."""

from functools import cached_property

import numpy as np

from stomsfem_fx.interfaces import Approximation, Arrays, Fit, Floats, LocalMedium, PolynomialForm
from stomsfem_fx.polynomials import orthonormal, recurrence, tensor_products
from stomsfem_plugins.surrogates.interpolation.axes import hats
from stomsfem_plugins.surrogates.interpolation.domain import scale_factors, warp

_ROUND_OFF = 1e-9
"""A value at the end of its law may come out this far beyond it in the standard variable."""


class InterpolationFit(Fit):
    """The fitted polynomial. Its arrays are the fields of `PolynomialForm`, ``error``, ``solves``, and the
    reduced functions under the name ``modes``.

    With ``warps`` (of the variables) or ``hat_reach`` (the half-widths that hat functions span) it is no
    polynomial in the standard variables, and the core calls `evaluate` instead.
    """

    def __init__(self, medium: LocalMedium, arrays: Arrays) -> None:
        self._medium = medium
        self._arrays = arrays
        self.modes = arrays["modes"]
        self.error = arrays["error"].item()
        self.solves = arrays["solves"].item()
        self._form = PolynomialForm(
            arrays["degrees"],
            arrays["matrix"],
            arrays["coordinates"],
            arrays["radius"].item(),
            arrays.get("scale"),
        )
        if "warps" not in arrays and "hat_reach" not in arrays:
            self.polynomial = self._form

    def arrays(self) -> Arrays:
        return self._arrays

    def evaluate(self, values: Floats) -> Approximation:
        form, gaussian = self._form, self._medium.laws.gaussian
        standard = self._medium.laws.to_standard(values)
        with np.errstate(over="ignore"):
            trusted = (abs(standard[:, ~gaussian]) <= 1 + _ROUND_OFF).all(axis=1)
            trusted &= np.linalg.norm(standard[:, gaussian], axis=1) <= form.radius
        standard[~trusted] = 0
        if "warps" in self._arrays:
            standard = warp(np.where(gaussian, standard, standard.clip(-1, 1)), self._arrays["warps"])
        tables = [self._functions(variable, points) for variable, points in enumerate(standard.T)]
        terms = tensor_products(tables, form.degrees, len(values))
        matrix = np.tensordot(terms[:, : len(form.matrix)], form.matrix, 1)
        coordinates = np.tensordot(terms[:, : len(form.coordinates)], form.coordinates, 1)
        if form.scale is not None:
            factors = np.ones((len(values), 1, 1))
            factors[trusted, 0, 0] = scale_factors(self._medium, form.scale, values[trusted])
            matrix *= factors
            coordinates[:, :, matrix.shape[2] :] /= factors
        return Approximation(matrix, coordinates, trusted)

    @cached_property
    def _highest(self) -> list[int]:
        return self._form.degrees.max(axis=0).tolist()

    def _functions(self, variable: int, points: Floats) -> Floats:
        if "hat_reach" in self._arrays:
            return hats(points / self._arrays["hat_reach"][variable], self._highest[variable] + 1)
        return orthonormal(points, recurrence(self._medium.laws.gaussian[variable], self._highest[variable]))
