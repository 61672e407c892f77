"""Working on several ranks: sharing work, errors, memory and messages."""

from stomsfem_fx.parallel.collective import Comm, on_root, together
from stomsfem_fx.parallel.dealing import shared_map

__all__ = ["Comm", "on_root", "shared_map", "together"]
