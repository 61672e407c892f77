"""The built-in parametrizers."""

from stomsfem_fx.interfaces import Parametrizer, hookimpl
from stomsfem_plugins.parametrizers.cells import Cells
from stomsfem_plugins.parametrizers.given import Given
from stomsfem_plugins.parametrizers.global_kl import GlobalKL
from stomsfem_plugins.parametrizers.ismd import ISMD
from stomsfem_plugins.parametrizers.local_kl import LocalKL
from stomsfem_plugins.parametrizers.sparse_pca import SparsePCA


@hookimpl
def stomsfem_parametrizers() -> list[type[Parametrizer]]:
    return [Given, LocalKL, GlobalKL, ISMD, SparsePCA, Cells]
