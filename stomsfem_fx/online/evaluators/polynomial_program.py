"""All blocks' polynomial fits as the flat tables that polynomials.c reads."""

from collections.abc import Sequence

import numpy as np

from stomsfem_fx.arrays import Ints
from stomsfem_fx.interfaces import PolynomialForm
from stomsfem_fx.linalg import lane_array
from stomsfem_fx.online.families import Family, Layout
from stomsfem_fx.online.kernels import Pool


class PolynomialProgram:
    """``variable_starts`` places each variable's 1D polynomials, and ``scale_slots`` each block's scale."""

    def __init__(
        self,
        layout: Layout,
        forms: Sequence[tuple[Family, PolynomialForm]],
        variable_starts: Ints,
        scale_slots: Ints,
    ) -> None:
        system, indices, coefficients = layout.system, Pool(np.int32), Pool(np.float64)
        widths = np.diff(layout.starts)
        moment_starts = np.concatenate([[0], np.cumsum(widths * (widths + 1) // 2)])
        table, work = [], 1
        for family, form in forms:
            recipe = _recipe(form.degrees)
            recipe_start = indices.add(recipe)
            matrix_start = coefficients.add(system.entries[family.members[0]].of_matrix(form.matrix))
            terms, functions = form.coordinates.shape[:2]
            live = np.flatnonzero(form.coordinates.any(axis=(1, 2)))
            field_start = indices.add(_recipe(form.degrees[live]))
            bases: dict[bytes, int] = {}
            for block, variables in zip(family.members, family.variables, strict=True):
                entries = system.entries[block]
                if (used := entries.used_columns.tobytes()) not in bases:
                    basis = form.coordinates[live][:, :, entries.used_columns]
                    bases[used] = coefficients.add(basis.transpose(2, 0, 1))
                functionals = entries.of_basis(layout.functionals(block), form.coordinates)
                row = [indices.add(variable_starts[variables]), recipe_start]  # as in the enum in C
                row += [scale_slots[block], system.offsets[block]]
                row += [matrix_start, len(form.matrix), entries.matrix_size]
                row += [
                    coefficients.add(functionals),
                    terms,
                    entries.column_entries,
                    entries.particular_entries,
                ]
                row += [
                    field_start,
                    len(live),
                    bases[used],
                    functions,
                    entries.shape[1],
                    len(entries.used_columns),
                ]
                row += [indices.add(system.slots[block]), layout.starts[block], moment_starts[block]]
                table.append(row)
                work = max(
                    work, recipe[0] + 1, len(form.degrees), functions, terms * len(entries.used_columns)
                )
        self.tables = len(table), np.array(table, np.int64), indices.joined(), coefficients.joined()
        self.scratch = work, lane_array(6, work)
        self.moments_per_load = int(moment_starts[-1])


def _recipe(degrees: Ints) -> list[int]:
    """The step count, (earlier product, variable, degree) for each step, and each term's product."""
    products: dict[tuple[int, ...], int] = {(): 0}
    steps: list[int] = []

    def product(powers: tuple[int, ...]) -> int:
        while powers and not powers[-1]:
            powers = powers[:-1]
        if powers not in products:
            steps.extend((product(powers[:-1]), len(powers) - 1, powers[-1]))
            products[powers] = len(products)
        return products[powers]

    terms = [product(tuple(powers)) for powers in degrees.tolist()]
    return [len(steps) // 3, *steps, *terms]
