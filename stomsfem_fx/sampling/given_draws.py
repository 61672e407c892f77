"""Checking and completing the draws that a sampler gives."""

from collections.abc import Callable
from dataclasses import replace

from stomsfem_fx.errors import RunError
from stomsfem_fx.media import Draws


def checked_draws(draws: Callable[[int, int], Draws], start: int, count: int) -> Draws:
    """``draws(start, count)``, if that is so many draws."""
    found = draws(start, count)
    if not isinstance(found, Draws) or found.values.ndim != 2 or len(found) != count:
        given = f"values of shape {found.values.shape}" if isinstance(found, Draws) else type(found).__name__
        raise RunError(
            f"the sampler's draws({start}, {count}) must give Draws with {count} rows, not {given}"
        )
    return found


def with_seed_and_start(draws: Callable[[int, int], Draws], seed: int) -> Callable[[int, int], Draws]:
    """Fill in a `Draws.seed` or `Draws.start` that was left out.

    Those fix the part of a random field that the variables leave out. Without the first the fine model
    would see a truncated medium, and without the second each batch would repeat the same part.
    """

    def completed(start: int, count: int) -> Draws:
        found = checked_draws(draws, start, count)
        if start and not found.start and found.numbers is None and not draws(start - 1, 1).start:
            found = replace(found, start=start)
        return replace(found, seed=seed) if found.seed is None else found

    return completed
