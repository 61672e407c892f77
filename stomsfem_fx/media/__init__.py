"""Random media, their Karhunen-Loeve expansions, the laws of variables, and reproducible draws."""

from stomsfem_fx.media.affine import AffineMedium
from stomsfem_fx.media.build import build_medium
from stomsfem_fx.media.checked import checked_kappa
from stomsfem_fx.media.coefficients import JointCoefficients
from stomsfem_fx.media.ensemble import EnsembleMedium
from stomsfem_fx.media.expansion import Expansion, global_expansion, local_expansions
from stomsfem_fx.media.fields.field import LinearMap, RandomField
from stomsfem_fx.media.gaussian import GaussianMedium
from stomsfem_fx.media.latent_laws import LatentLaws
from stomsfem_fx.media.laws import Draws, Laws
from stomsfem_fx.media.leading import leading_count
from stomsfem_fx.media.means import power_means
from stomsfem_fx.media.medium import Medium
from stomsfem_fx.media.spectrum import Truncation
from stomsfem_fx.media.transform import Transform

__all__ = [
    "AffineMedium",
    "Draws",
    "EnsembleMedium",
    "Expansion",
    "GaussianMedium",
    "JointCoefficients",
    "LatentLaws",
    "Laws",
    "LinearMap",
    "Medium",
    "RandomField",
    "Transform",
    "Truncation",
    "build_medium",
    "checked_kappa",
    "global_expansion",
    "leading_count",
    "local_expansions",
    "power_means",
]
