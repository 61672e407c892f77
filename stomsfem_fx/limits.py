"""Sizes past which input is refused at once. They lie above real use; docs/limits.md lists them."""

from stomsfem_fx.errors import InputError

MAX_CELLS = 2**27
"""Cells of the fine mesh after refinement, and of a grid in a data file: 512^3."""
MAX_VARIABLES = 1_000_000
"""Random variables of an affine medium."""
MAX_GRID_POINTS = 10_000_000
"""The most points that a collocation grid may have."""
MAX_SAMPLES = 1_000_000_000
"""The most samples that a run may take. Rank 0 keeps 8 bytes for each output of each sample."""
MAX_FILE_BYTES = 4 * 2**30
"""A mesh, grid or table on disk, and an array once it is unpacked."""
MAX_CASE_BYTES = 8 * 2**20
"""A case file. Bulk data belong in data files."""
MAX_CASE_DEPTH = 32
"""Tables and lists inside each other in a case file, and data files that include each other."""
MAX_EXPRESSION_LENGTH = 100_000
"""Characters of one expression."""
MAX_EXPRESSION_DEPTH = 1_000
"""Levels of the syntax tree. Each term of a sum adds one."""
MAX_EXPRESSION_BRACKETS = 100
"""Brackets open at once."""


def check_cell_count(count: int, key: str | None = None) -> None:
    """Raise `InputError`, naming the case key ``key``, if ``count`` is over `MAX_CELLS`."""
    if count > MAX_CELLS:
        size = f"{count:,}" if count < 10**18 else "over 10^18"
        raise InputError(f"{size} cells are too many; the limit is {MAX_CELLS:,}", key)
