from itertools import islice, product
from math import prod

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from stomsfem_fx.polynomials import AdaptiveIndexSet, successors


def test_a_decaying_indicator_gives_the_best_n_terms():
    rates = [0.61, 0.23, 0.011]

    def size(index):
        return prod(rates[variable] ** level for variable, level in index)

    indices, closed = AdaptiveIndexSet(range(3)), []
    for index in indices.in_order(lambda index: -size(index)):
        if size(index) < 1e-4:
            break
        indices.close(index)
        closed.append(index)
    box = [tuple((v, n) for v, n in enumerate(levels) if n) for levels in product(range(20), repeat=3)]
    assert closed == sorted((index for index in box if size(index) >= 1e-4), key=size, reverse=True)


@given(st.integers(0, 1000))
def test_any_order_opens_just_the_indices_whose_predecessors_are_closed(seed):
    random, variables = np.random.default_rng(seed), [1, 4, 5]
    indices, closed = AdaptiveIndexSet(variables), set()
    for index in islice(indices.in_order(lambda _: random.random()), 30):
        expected = list(successors(index, variables, closed))
        assert indices.opened_by(index) == expected
        assert indices.close(index) == expected
        closed.add(index)
    assert set(indices.open) == set(indices.predecessors) - closed
    for index, below in indices.predecessors.items():
        lowered = {v: tuple((w, n - (w == v)) for w, n in index if (w, n) != (v, 1)) for v, _ in index}
        assert below == lowered
        assert closed.issuperset(below.values())


def test_only_allowed_indices_open():
    indices = AdaptiveIndexSet(range(4), lambda index: sum(level for _, level in index) <= 3)
    for index in indices.in_order(len):
        indices.close(index)
    assert (len(indices.predecessors), len(indices.open)) == (35, 0)  # 7 choose 3
