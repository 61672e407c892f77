"""The hooks through which a plugin offers methods.

A plugin is a module, named in the ``stomsfem`` entry-point group or passed to `register`, with one or
more of these functions marked ``@hookimpl``. Each returns classes; a class's ``name`` selects it in
a case file and its fields are its options.
"""

from collections.abc import Sequence

import pluggy

from stomsfem_fx.interfaces.parametrizer import Parametrizer
from stomsfem_fx.interfaces.sampler import Sampler
from stomsfem_fx.interfaces.surrogate import Surrogate
from stomsfem_fx.interfaces.upscaler import Upscaler

PROJECT = "stomsfem"

hookspec = pluggy.HookspecMarker(PROJECT)
hookimpl = pluggy.HookimplMarker(PROJECT)
"""Marks a plugin's hook function, such as ``stomsfem_upscalers``, which returns a list of classes."""


class Hooks:
    """The specifications against which pluggy checks a plugin's functions."""

    @hookspec
    def stomsfem_parametrizers(self) -> Sequence[type[Parametrizer]] | None:
        """Methods for the ``[parametrizer]`` table: the medium on each patch, in a few variables."""

    @hookspec
    def stomsfem_upscalers(self) -> Sequence[type[Upscaler]] | None:
        """Methods for the ``[upscaler]`` table: a coarse space and each block's local problem."""

    @hookspec
    def stomsfem_surrogates(self) -> Sequence[type[Surrogate]] | None:
        """Methods for the ``[surrogate]`` table: a cheap stand-in for one local problem."""

    @hookspec
    def stomsfem_samplers(self) -> Sequence[type[Sampler]] | None:
        """Methods for the ``[sampler]`` table: statistics from a batched model."""
