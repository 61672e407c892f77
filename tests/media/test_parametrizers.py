"""What must hold for every parametrizer on every kind of medium, and what makes the sparse ones sparse."""

import numpy as np
import pytest
from mpi4py import MPI

from stomsfem_fx import InputError
from stomsfem_fx.case import load_case
from stomsfem_fx.io.meshes import build_mesh
from stomsfem_fx.media import Draws, build_medium
from stomsfem_plugins.parametrizers import ISMD, Given, GlobalKL, LocalKL, SparsePCA

COMM = MPI.COMM_SELF
METHODS = [LocalKL, GlobalKL, ISMD, SparsePCA]
GAUSSIAN = {"kind": "gaussian", "covariance": "squared-exponential", "lengths": [0.3, 0.5], "base": "x"}


def bumps(**law):
    shapes = [f"exp(-8*(x - {k / 7})**2)*(1 + 0.{k}*y)" for k in range(8)]
    return {"transform": "exp", "modes": {f"m{k}": {"shape": shape, **law} for k, shape in enumerate(shapes)}}


MEDIA = {
    "smooth": GAUSSIAN,
    "rough": GAUSSIAN | {"covariance": "exponential", "transform": "tanh", "min": 1, "max": 9},
    "function": {"kind": "gaussian", "covariance": lambda x, y: np.minimum(x[0], y[0])},
    "ensemble": {"kind": "ensemble", "files": np.exp(np.random.default_rng(0).normal(size=(9, 6, 6)))},
    "uniform": bumps(uniform=[-1, 2]),
    "normal": bumps(normal=[1, 0.3]),
    "loguniform": bumps(loguniform=[0.01, 1]),
}


def dimensions(parametrization, patches):
    return np.array([len(parametrization.variables(patch)) for patch in range(len(patches))])


def lost_share(parametrization, medium, patches, count=2000):
    draws = Draws.random(parametrization.laws, 0, 0, count)
    values, beta = (
        parametrization.local_values(draws.values),
        medium.transform.inverse(parametrization.kappa(draws)),
    )
    lost = 0
    for patch, cells in enumerate(patches):
        local, own = parametrization.local_medium(patch), values[:, parametrization.variables(patch)]
        assert (np.abs(local.laws.to_standard(own)) <= np.where(local.laws.gaussian, 6, 1 + 1e-9)).all()
        lost += (
            np.square(local.base + own @ local.modes - beta[:, cells]).mean(axis=0)
            @ medium.mesh.volumes[cells]
        )
    return lost / (beta.var(axis=0) @ medium.mesh.volumes)


@pytest.mark.parametrize("name", MEDIA)
@pytest.mark.parametrize("method", METHODS)
def test_patches_see_the_fine_field_of_the_same_draw_but_for_the_stated_energy(
    make_medium, make_patches, method, name
):
    medium = make_medium([12, 12], **MEDIA[name])
    patches = make_patches(medium.mesh, blocks=[3, 2])
    parametrization = method(energy=0.9).parametrize(COMM, medium, patches)
    assert 0 < lost_share(parametrization, medium, patches) < 0.11
    assert lost_share(method(energy=1).parametrize(COMM, medium, patches), medium, patches, 20) < 1e-8

    draws = Draws.random(parametrization.laws, 1, 0, 5)
    kappa = parametrization.kappa(draws)
    np.testing.assert_allclose(parametrization.kappa(draws.part(2, 4)), kappa[2:4], rtol=1e-12)
    np.testing.assert_allclose(
        parametrization.project(kappa), parametrization.local_values(draws.values), atol=2e-3
    )


@pytest.mark.parametrize("method", [GlobalKL, ISMD, SparsePCA])
def test_the_left_out_part_restores_the_variance(make_medium, make_patches, method):
    medium = make_medium([12, 12], **GAUSSIAN)
    parametrization = method(terms=3).parametrize(COMM, medium, make_patches(medium.mesh, blocks=[3, 3]))
    draws = Draws.random(parametrization.laws, 0, 0, 5000)
    assert len(parametrization.laws) == 3
    assert parametrization.supports_collocation
    np.testing.assert_allclose(np.log(parametrization.kappa(draws)).var(axis=0), 1, atol=0.1)
    assert np.log(parametrization.kappa(Draws(draws.values))).var(axis=0).mean() < 0.8


@pytest.mark.parametrize(
    "table", [GAUSSIAN | {"variance": 0}, {"base": 2}, {"kind": "ensemble", "files": np.full((3, 2, 2), 0.7)}]
)
@pytest.mark.parametrize("method", METHODS)
def test_no_variance_gives_no_variables(make_medium, make_patches, method, table):
    medium = make_medium([8, 8], **table)
    patches = make_patches(medium.mesh, blocks=[2, 2])
    parametrization = method().parametrize(COMM, medium, patches)
    draws = Draws.random(parametrization.laws, 0, 0, 3)
    local = parametrization.local_medium(1).kappa(parametrization.local_values(draws.values))
    assert len(parametrization.laws) == 0
    np.testing.assert_array_equal(local, parametrization.kappa(draws)[:, patches[1]])
    assert parametrization.project(parametrization.kappa(draws)).shape == (3, 0)


def test_truncation_never_lets_a_surrogate_meet_a_negative_kappa(make_medium, make_patches):
    medium = make_medium(
        [12, 12],
        modes={"k": {"shape": "1 + x*y", "per": "floor(6*x)", "uniform": [1e-3, 1]}}
        | {"slope": {"shape": "y", "uniform": [0, 1]}},
    )
    patches = make_patches(medium.mesh, blocks=[2, 2])
    for method in METHODS:
        parametrization = method(energy=0.9).parametrize(COMM, medium, patches)
        for patch in range(4):
            local = parametrization.local_medium(patch)
            corners = np.random.default_rng(0).choice([-1.0, 1.0], (500, len(local.laws)))
            assert local.kappa(local.laws.from_standard(corners)).min() > 0


def test_bad_requests(make_medium, make_patches):
    medium = make_medium([8, 8], **GAUSSIAN)
    patches = make_patches(medium.mesh, blocks=[2, 2])
    with pytest.raises(InputError, match="local-kl"):
        Given().parametrize(COMM, medium, patches)
    for kappa in (np.ones((1, 63)), np.zeros((1, 64))):
        with pytest.raises(InputError, match="realisation"):
            LocalKL().parametrize(COMM, medium, patches).project(kappa)


@pytest.fixture(scope="module")
def high_contrast(root, make_patches):
    case = load_case(root / "examples" / "high_contrast.toml", ["mesh.cells=[200, 200]"])
    medium = build_medium(case.medium, build_mesh(case.mesh))
    return medium, make_patches(medium.mesh, oversampling=3, blocks=[20, 20])


@pytest.mark.parametrize("form", ["mixed modes", "covariance function"])
def test_ismd_recovers_the_planted_modes_from_their_covariance_alone(make_medium, high_contrast, form):
    planted, patches = high_contrast
    # As a logarithm, so that Gaussian variables are allowed. The contrast between the modes stays.
    modes = 1e-4 * planted.deviations[:, None] * planted.modes.toarray()
    mixed = np.linalg.qr(np.random.default_rng(0).normal(size=(14, 14)))[0] @ modes

    def covariance(x, y):
        first, second = ((200 * point).astype(int).clip(0, 199) for point in (x, y))
        return (mixed[:, first[0] + 200 * first[1]] * mixed[:, second[0] + 200 * second[1]]).sum(axis=0)

    table = {"modes": {f"m{k}": {"shape": shape, "normal": [0, 1]} for k, shape in enumerate(mixed)}}
    table = table if form == "mixed modes" else {"kind": "gaussian", "covariance": covariance}
    ismd = ISMD().parametrize(COMM, make_medium(planted.mesh, transform="exp", **table), patches)
    found = np.log(ismd.kappa(Draws(np.eye(len(ismd.laws)))))
    cosines = (modes / np.linalg.norm(modes, axis=1)[:, None]) @ (found.T / np.linalg.norm(found, axis=1))
    match = np.abs(cosines).argmax(axis=1)

    assert sorted(match) == list(range(14))
    error = found[match] * np.sign(cosines[range(14), match])[:, None] - modes
    assert (np.abs(error).max(axis=1) < 1e-6 * modes.max(axis=1)).all()
    np.testing.assert_array_equal(
        dimensions(ismd, patches), [len(planted.variables_on(cells)) for cells in patches]
    )


def test_ismd_keeps_the_laws_of_the_modes_it_finds(high_contrast):
    ismd, given = (method().parametrize(COMM, *high_contrast) for method in (ISMD, Given))
    assert ismd.supports_collocation
    for patch in range(400):
        assert ismd.local_medium(patch).fingerprint() == given.local_medium(patch).fingerprint()
        np.testing.assert_array_equal(ismd.variables(patch), given.variables(patch))


def test_ismd_keeps_independent_variables_where_modes_cover_whole_blocks(make_medium, make_patches):
    modes = {
        "background": {"shape": 1, "uniform": [0, 1]},
        "disc": {"shape": "(x - 0.7)**2 + (y - 0.6)**2 < 0.05", "loguniform": [1, 1e8]},
        "east": {"shape": "x > 0.5", "uniform": [0, 1]},
    }
    medium = make_medium([30, 30], base=1, modes=modes)
    patches = make_patches(medium.mesh, blocks=[10, 10])
    ismd = ISMD().parametrize(COMM, medium, patches)
    assert ismd.supports_collocation
    assert lost_share(ismd, medium, patches, 20) < 1e-25


def test_sparse_methods_lower_the_local_dimension_at_equal_energy(make_medium, make_patches, caplog):
    medium = make_medium([32, 32], kind="gaussian", covariance="squared-exponential", lengths=[0.2])
    patches = make_patches(medium.mesh, blocks=[8, 8])
    global_kl = GlobalKL(energy=0.95).parametrize(COMM, medium, patches)
    for method in (SparsePCA, ISMD):
        sparse = method(energy=0.95).parametrize(COMM, medium, patches)
        assert dimensions(sparse, patches).max() < len(global_kl.laws) / 3
        assert len(sparse.laws) < 1.3 * len(global_kl.laws)
        assert lost_share(sparse, medium, patches) == pytest.approx(0.05, abs=0.004)
    assert "ISMD is not optimal" in caplog.text
