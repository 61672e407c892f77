"""Sets of multi-indices. An index lists only its non-zero entries: there may be thousands of variables."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import combinations_with_replacement, product

type Index = tuple[tuple[int, int], ...]
"""Pairs of a variable and its level above 0, sorted by variable."""


def indices_of_level(variables: Iterable[int], level: int) -> list[Index]:
    """All indices in these variables whose levels sum to ``level``."""
    return [tuple(Counter(chosen).items()) for chosen in combinations_with_replacement(variables, level)]


def shifted(index: Index, variable: int, step: int) -> Index:
    """The index with one variable's level changed by ``step``."""
    levels = dict(index)
    levels[variable] = levels.get(variable, 0) + step
    return tuple(sorted(pair for pair in levels.items() if pair[1]))


def successors(index: Index, variables: Iterable[int], known: Collection[Index]) -> Iterator[Index]:
    """The indices one step above ``index`` whose predecessors are all ``known``."""
    for variable in variables:
        above = shifted(index, variable, 1)
        if all(shifted(above, other, -1) in known for other, _ in index if other != variable):
            yield above


def difference_terms(index: Index) -> Iterator[tuple[Index, int]]:
    """The tensor rules, with their signs, that make up one term of a sparse grid.

    With U(l) the rule of level l in one variable, the term is the tensor product of the differences U(l) -
    U(l - 1) over the index's variables. Multiplied out, it has 2^len(index) tensor rules.
    """
    for steps in product((0, 1), repeat=len(index)):
        lowered = ((variable, level - step) for (variable, level), step in zip(index, steps, strict=True))
        yield tuple(pair for pair in lowered if pair[1]), (-1) ** sum(steps)


def combination(indices: Sequence[Index]) -> dict[Index, int]:
    """The factor of each tensor rule in the sparse grid of a downward-closed set of indices.

    The sparse grid is the sum of `difference_terms` over the set. Most rules cancel, and only the others are
    returned. For all indices up to a level, this is Smolyak's formula (Dokl. Akad. Nauk SSSR 148, 1963).
    """
    factors: Counter[Index] = Counter()
    for index in indices:
        for term, sign in difference_terms(index):
            factors[term] += sign
    return {index: factor for index, factor in factors.items() if factor}
