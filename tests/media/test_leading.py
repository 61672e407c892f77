"""Local variables from the leading latent variables alone, against those of the whole field."""

import numpy as np
import pytest
from mpi4py import MPI

from stomsfem_fx.media import Draws, LatentLaws
from stomsfem_plugins.parametrizers.cells import Cells
from stomsfem_plugins.parametrizers.local_kl import LocalKL

ROUGH = {"kind": "gaussian", "covariance": "exponential", "lengths": [0.1, 0.2]}
WELLS = [{"at": [0.3, 0.3], "value": 2.0}, {"at": [0.7, 0.6], "value": 0.5, "noise": 0.3}]


def leading(medium, patches, terms=3):
    return LocalKL(terms=terms, draw="leading").parametrize(MPI.COMM_SELF, medium, patches)


def test_a_latent_variable_is_the_same_however_many_are_drawn():
    many, few = LatentLaws.between(0, 5000), LatentLaws.between(0, 40)
    values = many.draw(3, 0, 50, stream=2)
    np.testing.assert_array_equal(few.draw(3, 7, 5, stream=2), values[7:12, :40])
    np.testing.assert_array_equal(many[100:130].draw(3, 7, 5, stream=2), values[7:12, 100:130])
    np.testing.assert_array_equal(many.values_of(Draws.random(few, 3, 7, 5, 2)), values[7:12])
    assert not many.values_of(Draws(values[:, :40]))[:, 40:].any()
    assert abs(values.mean()) < 0.01 and abs(values.std() - 1) < 0.01
    assert abs(np.corrcoef(values) - np.eye(50)).max() < 0.07


@pytest.mark.parametrize(
    ("mesh", "keys"),
    [
        ((96, 70), {}),
        ((96, 70), {"angles": 30, "covariance": "spherical", "lengths": [0.5, 0.2]}),
        ((96, 70), {"nugget": 0.2}),
        ((96, 70), {"measurements": WELLS}),
        ((24, 20, 16), {"lengths": [0.1, 0.2, 0.1]}),
        ("scattered", {}),
    ],
    ids=str,
)
def test_they_miss_little_beside_what_truncation_drops(make_medium, make_patches, scattered_mesh, mesh, keys):
    medium = make_medium(scattered_mesh(5000) if mesh == "scattered" else mesh, **ROUGH | keys)
    coarse = {"parts": 30} if mesh == "scattered" else {"blocks": [6, 5, 3][: medium.mesh.dim]}
    patches = make_patches(medium.mesh, **coarse)
    found = leading(medium, patches)
    assert len(found.laws) < medium.field.size / 2
    draws = Draws.random(found.laws, 1, 0, 20)
    beta = np.log(kappa := found.kappa(draws))

    def missed(values):
        total = 0
        for number, cells in enumerate(patches):
            local = found.local_medium(number).kappa(values[:, found.variables(number)])
            total += ((np.log(local) - beta[:, cells]) ** 2 @ medium.mesh.volumes[cells]).sum()
        return total

    assert 1 <= missed(found.local_values(draws.values)) / missed(found.project(kappa)) < 1.2


def test_their_number_and_cost_follow_the_patches_and_not_the_cells(make_medium, make_patches):
    coarse, fine = (
        leading(medium := make_medium((cells, cells), **ROUGH), make_patches(medium.mesh, blocks=[16, 16]))
        for cells in (128, 384)
    )
    assert len(fine.laws) < 1.3 * len(coarse.laws)
    assert fine.counted_seconds < 1.5 * coarse.counted_seconds


def test_there_is_no_limit_on_local_variables(make_medium, make_patches):
    medium = make_medium((384, 384), **ROUGH)
    found = leading(medium, make_patches(medium.mesh, blocks=[48, 48]))
    values = found.local_values(found.laws.draw(0, 0, 30))
    assert values.shape[1] == 6912 and len(found.laws) < medium.field.size / 10
    assert values[:, ::3].std() == pytest.approx(1, abs=0.05)


def test_a_draw_is_one_medium_for_any_patches_and_parametrizer(make_medium, make_patches):
    medium = make_medium((64, 64), **ROUGH)
    ways = [leading(medium, make_patches(medium.mesh, blocks=[count] * 2), count // 2) for count in (2, 8)]
    ways.append(Cells(draw="leading").parametrize(MPI.COMM_SELF, medium, []))
    first, *others = (way.kappa(Draws.random(way.laws, 5, 2, 3)) for way in ways)
    assert len({len(way.laws) for way in ways}) == 3
    for other in others:
        np.testing.assert_allclose(other, first, rtol=1e-12)
