"""Case files, and the expressions and data files they refer to."""

from stomsfem_fx.case.load import case_from_dict, load_case
from stomsfem_fx.case.load_spec import Condition, LoadSpec, OutputSpec
from stomsfem_fx.case.medium_spec import AffineSpec, EnsembleSpec, GaussianSpec, ModeSpec
from stomsfem_fx.case.mesh_spec import CoarseSpec, MeshSpec
from stomsfem_fx.case.messages import validation_error
from stomsfem_fx.case.schema import Case

__all__ = [
    "AffineSpec",
    "Case",
    "CoarseSpec",
    "Condition",
    "EnsembleSpec",
    "GaussianSpec",
    "LoadSpec",
    "MeshSpec",
    "ModeSpec",
    "OutputSpec",
    "case_from_dict",
    "load_case",
    "validation_error",
]
