"""Working on several ranks: sharing work, errors, memory and messages."""

from stomsfem_fx.parallel.collective import Comm, on_root, shared_map, together

__all__ = ["Comm", "on_root", "shared_map", "together"]
