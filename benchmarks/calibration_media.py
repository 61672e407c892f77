"""Small media whose fine model's mean is known without this package: by a formula, or from scikit-fem."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from scipy import stats

from stomsfem_fx.arrays import Floats

CELLS = 32
type Shape = Callable[[Floats, Floats], Any]


@dataclass(frozen=True, eq=False)
class Calibrated:
    """u is given on the left and the right of the unit square. The output is the outflow, or u at a point."""

    tables: Mapping[str, Any]
    """Of the case: its methods, and its medium unless that has ``modes``."""
    modes: Mapping[str, tuple[Shape, str, float, float]] = field(default_factory=dict)
    base: Shape = lambda x, y: 1 + 0 * x
    source: Shape = lambda x, y: 0 * x
    sides: tuple[float, float] = (1, 0)
    point: tuple[float, float] | None = None
    exact: float | None = None
    """The mean, where a formula gives it."""
    tolerance: float = 3e-3
    """For the samplers that take one."""
    is_ordinary: bool = True

    def case(self) -> dict[str, Any]:
        def given(shape: Shape) -> Callable[[Floats], Floats]:
            return lambda x: 1.0 * shape(x[0], x[1])

        modes = {name: {"shape": given(own[0]), own[1]: list(own[2:])} for name, own in self.modes.items()}
        held = [{"on": on, "value": value} for on, value in zip(("left", "right"), self.sides, strict=True)]
        return {
            "mesh": {"cells": [CELLS, CELLS]},
            "medium": {"base": given(self.base), "modes": modes},
            "loads": {"default": {"source": given(self.source), "dirichlet": held}},
            "outputs": {"q": {"point": list(self.point)} if self.point else {"flux": "right"}},
            "results": {"report": False, "fields": False},
            **self.tables,
        }

    @cached_property
    def truth(self) -> float:
        if self.exact is not None:
            return self.exact
        rules = [_rule(*own[1:]) for own in self.modes.values()]
        points, weights = (np.array(list(product(*part))) for part in zip(*rules, strict=True))
        return float(weights.prod(axis=1) @ self.outputs(points))

    def random_values(self, count: int, seed: int) -> Floats:
        shares = np.random.default_rng(seed).random((len(self.modes), count))
        return np.column_stack(
            [_law(*own[1:]).ppf(row) for own, row in zip(self.modes.values(), shares, strict=True)]
        )

    def outputs(self, values: Floats) -> Floats:
        """By scikit-fem, for (points, variables)."""
        import skfem
        from scipy.linalg import solveh_banded
        from skfem.helpers import dot, grad

        mesh = skfem.MeshQuad.init_tensor(*[np.linspace(0, 1, CELLS + 1)] * 2)
        basis, middles = skfem.Basis(mesh, skfem.ElementQuad1()), mesh.p[:, mesh.t].mean(axis=1)

        def on_cells(shape: Shape) -> Floats:
            return 1.0 * shape(*middles)[:, None] * np.ones(basis.X.shape[1])

        form = skfem.BilinearForm(lambda u, v, w: w.k * dot(grad(u), grad(v)))
        shapes = self.base, *(own[0] for own in self.modes.values())
        matrices = [form.assemble(basis, k=on_cells(shape)) for shape in shapes]
        rhs = skfem.LinearForm(lambda v, w: w.f * v).assemble(basis, f=on_cells(self.source))
        left, right = mesh.p[0] == 0, mesh.p[0] == 1
        free, datum = np.flatnonzero(~(left | right)), self.sides[1]
        inner = [matrix[free][:, free] for matrix in matrices]
        width = int(np.subtract(*inner[0].nonzero()).max())
        bands = np.array([[np.pad(own.diagonal(k), (0, k)) for k in range(width + 1)] for own in inner])
        lift = (self.sides[0] - datum) * left
        lifted, outflows = (np.array([own @ vector for own in matrices]) for vector in (lift, 1.0 * right))
        probe = basis.probes(np.array(self.point or (0.5, 0.5))[:, None]).toarray()[0]
        found = []
        for row in np.column_stack([np.ones(len(values)), values]):
            u = 1.0 * lift
            u[free] = solveh_banded(np.tensordot(row, bands, 1), (rhs - row @ lifted)[free], lower=True)
            found.append(datum + probe @ u if self.point else rhs[right].sum() - row @ outflows @ u)
        return np.array(found)


def _law(name: str, first: float, second: float) -> Any:
    if name == "lognormal":
        return stats.lognorm(second, scale=np.exp(first))
    return stats.uniform(first, second - first) if name == "uniform" else stats.loguniform(first, second)


def _rule(name: str, first: float, second: float) -> tuple[Floats, Floats]:
    """The trapezoidal rule for a normal variable and Gauss's for the others: both converge exponentially."""
    if name == "lognormal":
        standard = np.linspace(-8, 8, 81)
        return np.exp(first + second * standard), 0.2 * stats.norm.pdf(standard)
    nodes, weights = np.polynomial.legendre.leggauss(24)
    return _law(name, first, second).ppf((nodes + 1) / 2), weights / 2


def _disc(a: float, b: float, radius: float = 0.16) -> Shape:
    return lambda x, y: np.hypot(x - a, y - b) < radius


def _fracture(x: Floats, y: Floats) -> Any:
    return (abs(y - 0.6 * x - 0.21) < 0.03) & (x > 0.06) & (x < 0.94)


def _wall(x: Floats, y: Floats) -> Any:
    return abs(x - 0.42) < 0.016


def _everywhere(x: Floats, y: Floats) -> Any:
    return 1 + 0 * x


def _with(upscaler: str, blocks: int = 4, **more: Any) -> dict[str, Any]:
    return {"coarse": {"blocks": [blocks, blocks]}, "upscaler": {"name": upscaler}, **more}


def _field(covariance: str, lengths: list[float], **more: Any) -> dict[str, Any]:
    medium = {"kind": "gaussian", "covariance": covariance, "lengths": lengths}
    return _with("averaging", 8, medium=medium | {"transform": "exp"} | more)


_LENSES = {"a": (_disc(0.3, 0.4), "uniform", 0, 9), "b": (_disc(0.7, 0.65), "loguniform", 0.1, 100)}
_MIRRORED = {"a": (_disc(0.3, 0.45), "uniform", 0, 9), "b": (_disc(0.7, 0.45), "uniform", 0, 9)}
_FACIES = {"transform": "facies", "values": [0.2, 5], "proportions": [0.4, 0.6]}
_CENTRE = 0.5, 0.5

MEDIA = {
    "lenses, no method given": Calibrated({}, _LENSES),
    "lenses, gmsfem": Calibrated(_with("gmsfem"), _LENSES),
    "lenses, msfem": Calibrated(_with("msfem"), _LENSES),
    "well at a datum of 1,000": Calibrated(
        _with("gmsfem"),
        {"lens": (lambda x, y: abs(y - 0.3) < 0.1, "uniform", 0, 2)},
        base=lambda x, y: np.exp(2 * np.sin(23 * x) * np.cos(31 * y)),
        source=lambda x, y: -200.0 * _disc(0.52, 0.47, 0.04)(x, y),
        sides=(1000, 1000),
        point=(0.52, 0.47),
    ),
    # Mirroring the medium turns u at the centre into its negative, or into 1 less itself.
    "mean of zero": Calibrated(_with("msfem"), _MIRRORED, sides=(1, -1), point=_CENTRE, exact=0),
    "rough field": Calibrated(_field("exponential", [0.1, 0.1]), point=_CENTRE, exact=0.5, tolerance=1e-2),
    "facies": Calibrated(
        _field("exponential", [0.2, 0.2], **_FACIES), point=_CENTRE, exact=0.5, tolerance=1e-2
    ),
    # Along layers the outflow is the arithmetic mean of kappa.
    "rough layers": Calibrated(_field("exponential", [1e12, 0.1]), exact=np.exp(0.5), tolerance=1e-2),
    "seal": Calibrated(
        _with("gmsfem"),
        {"seal": (_wall, "loguniform", 1e-5, 1e-2), "lens": _LENSES["b"]},
        base=lambda x, y: 1 - (1 - 1e-9) * _wall(x, y),
        tolerance=1e-2,
    ),
    "lognormal factor, sigma 1": Calibrated(
        _with("msfem"),
        {"all": (lambda x, y: 1 + 9 * _disc(0.4, 0.5, 0.3)(x, y), "lognormal", 0, 1)},
        base=lambda x, y: 0.01 + 0 * x,
        tolerance=1e-2,
    ),
    "heavy tail, sigma 2": Calibrated(
        _with("averaging", 8),
        {"all": (lambda x, y: 1 + 9 * _disc(0.4, 0.5, 0.3)(x, y), "lognormal", 0, 2)},
        base=lambda x, y: 0.01 + 0 * x,
        tolerance=5e-2,
        is_ordinary=False,
    ),
    "rare fracture": Calibrated(
        _with("msfem"), {"fracture": (_fracture, "lognormal", -6, 3)}, tolerance=1e-3, is_ordinary=False
    ),
    "rarer fracture, hidden by noise": Calibrated(
        _with("averaging"),
        {"fracture": (_fracture, "lognormal", -8, 3), "all": (_everywhere, "uniform", 0, 0.05)},
        tolerance=1e-3,
        is_ordinary=False,
    ),
    "seal that rarely closes": Calibrated(
        _with("averaging"),
        {"seal": (_wall, "lognormal", 3, 2.5), "all": (lambda x, y: ~_wall(x, y), "uniform", 0, 0.05)},
        base=lambda x, y: 1 - (1 - 1e-9) * _wall(x, y),
        tolerance=1e-3,
        is_ordinary=False,
    ),
}
