"""Conditioning on measurements, against the simple kriging of GSTools and against dense algebra."""

import gstools
import numpy as np
import pytest
from mpi4py import MPI
from scipy.sparse import csr_array

from stomsfem_fx.errors import InputError
from stomsfem_fx.geometry import box_mesh
from stomsfem_fx.media import Draws, Truncation, global_expansion, local_expansions
from stomsfem_fx.media.fields import conditioned
from stomsfem_plugins.parametrizers.global_kl import GlobalKL
from stomsfem_plugins.parametrizers.ismd import ISMD
from stomsfem_plugins.parametrizers.local_kl import LocalKL
from stomsfem_plugins.parametrizers.sparse_pca import SparsePCA

ROUGH = {"kind": "gaussian", "covariance": "exponential", "lengths": [0.3, 0.15]}
SMOOTH = ROUGH | {"covariance": "squared-exponential"}
FACIES = {"transform": "facies", "values": [5, 0.1, 40], "proportions": [0.2, 0.5, 0.3]}
ONE = {"at": [0.3, 0.3], "value": 2}


def measured(mesh, count, noise=0.0):
    """Some cells in rising order, a beta for each, and the entries that say so."""
    cells = np.sort(np.random.default_rng(3).choice(len(mesh.cells), count, replace=False))
    points = mesh.midpoints[cells]
    beta = np.sin(5 * points[:, 0]) + points[:, 1]
    rows = zip(points.tolist(), np.exp(beta), np.broadcast_to(noise, count), strict=True)
    return cells, beta, [{"at": at, "value": value, "noise": spread} for at, value, spread in rows]


def draws_of(medium, count=5):
    latent = np.random.default_rng(0).normal(size=(count, medium.field.size))
    return medium.transform(medium.mean + medium.field.sample(latent))


def dense_covariance(medium):
    return medium.field.sample(medium.field.adjoint(np.eye(len(medium.base))))


@pytest.mark.parametrize("noise", [0.0, np.tile([0.3, 0, 0.1], 4)], ids=["exact", "noisy"])
@pytest.mark.parametrize(
    ("mesh", "table", "method", "tolerance"),
    [
        (([30, 20], None), SMOOTH, "Kronecker", 1e-7),
        (([44, 30], None), ROUGH | {"angles": 30}, "circulant", 1e-6),
        (([30, 22], "triangle"), ROUGH, "circulant", 1e-6),
        (
            ([12, 11, 10], None),
            ROUGH | {"lengths": [0.2, 0.1, 0.1], "angles": [20, 30, 40]},
            "circulant",
            1e-4,
        ),
        ((150, 2), ROUGH, "pivoted", 1e-7),
        ((700, 2), ROUGH, "sparse", 2e-2),
    ],
)
def test_simple_kriging_as_in_gstools(make_medium, scattered_mesh, mesh, table, method, tolerance, noise):
    mesh = box_mesh(mesh[0], cell=mesh[1]) if isinstance(mesh[0], list) else scattered_mesh(*mesh)
    cells, beta, entries = measured(mesh, 12, noise)
    medium = make_medium(mesh, **table, variance=2, base=0.4, measurements=entries)
    kind = gstools.Gaussian if table is SMOOTH else gstools.Exponential
    angles, points = np.radians(table.get("angles", 0)), mesh.midpoints.T
    model = kind(dim=mesh.dim, var=2, len_scale=table["lengths"], angles=angles, rescale=1)
    mean, variance = gstools.krige.Simple(model, points[:, cells], beta, mean=0.4, cond_err=noise**2)(points)
    np.testing.assert_allclose(medium.mean, mean, atol=1e-9)
    np.testing.assert_allclose(medium.kernel.between(points, points), variance, atol=1e-9)
    some = np.union1d(cells, np.arange(0, len(mesh.cells), 41))
    latent = medium.field.adjoint(np.eye(len(some)), some)
    assert method in medium.field.method
    assert np.abs(np.square(latent).sum(axis=1) - variance[some]).max() < 2 * tolerance
    np.testing.assert_allclose(medium.field.sample(latent, some), latent @ latent.T, atol=1e-10)
    exact = np.broadcast_to(noise, 12) == 0
    assert np.abs(np.log(draws_of(medium)[:, cells]) - beta)[:, exact].max() < 1e-11
    assert medium.field.size == medium.field.prior.size + np.count_nonzero(noise)


def test_a_nugget_is_part_of_what_is_measured(make_medium):
    mesh = box_mesh([44, 30])
    cells, beta, entries = measured(mesh, 12)
    medium = make_medium(mesh, **ROUGH, nugget=0.4, measurements=entries)
    model = gstools.Exponential(dim=2, len_scale=ROUGH["lengths"], nugget=0.4)
    mean, variance = gstools.krige.Simple(model, mesh.midpoints[cells].T, beta, exact=True)(mesh.midpoints.T)
    np.testing.assert_allclose(medium.mean, mean, atol=1e-10)
    latent = medium.field.adjoint(np.eye(100), np.arange(100))
    np.testing.assert_allclose(np.square(latent).sum(axis=1), variance[:100], atol=1e-6)
    assert np.abs(np.log(draws_of(medium)[:, cells]) - beta).max() < 1e-12


@pytest.mark.parametrize("stored_entries", [0, 10**7])
@pytest.mark.parametrize("table", [SMOOTH, SMOOTH | {"nugget": 0.1}])
def test_the_field_follows_matherons_rule(make_medium, monkeypatch, table, stored_entries):
    monkeypatch.setattr(conditioned, "_MAX_STORED_ENTRIES", stored_entries)
    mesh, noise = box_mesh([12, 10]), np.array([0, 0.2, 0, 0.5])
    cells, _, entries = measured(mesh, 4, noise)
    medium = make_medium(mesh, **table, measurements=entries)
    field, prior = medium.field, dense_covariance(make_medium(mesh, **table))
    gain = np.linalg.solve(prior[np.ix_(cells, cells)] + np.diag(noise**2), prior[cells])
    np.testing.assert_allclose(dense_covariance(medium), prior - prior[:, cells] @ gain, atol=1e-11)
    random = np.random.default_rng(0)
    latent, functionals = random.normal(size=(3, field.size)), random.normal(size=(2, 120))
    weights = field.kriging_weights(field.prior.sample(latent[:, 2:], field.cells), latent[:, :2])
    for rows in (functionals, csr_array(functionals)):
        coarse = field.prior.sample(latent[:, 2:]) @ functionals.T - weights @ field.covariance_with(rows)
        np.testing.assert_allclose(coarse, field.sample(latent) @ functionals.T, atol=1e-10)


@pytest.mark.parametrize(
    ("cells", "blocks", "table"),
    [
        ([24, 24], [4, 4], ROUGH | {"nugget": 0.1}),
        ([24, 24], [4, 4], ROUGH | {"covariance": "spherical"}),
        ([40, 40], [2, 2], SMOOTH | {"lengths": [0.6, 0.4]}),
        ([56, 56], [1, 1], ROUGH | {"covariance": "matern", "smoothness": 1.5, "lengths": [0.8]}),
    ],
)
def test_local_expansions_are_those_of_the_conditional_covariance(
    make_medium, make_patches, cells, blocks, table
):
    mesh = box_mesh(cells)
    sites, _, entries = measured(mesh, 3)
    medium, prior = make_medium(mesh, **table, measurements=entries), make_medium(mesh, **table)
    points, patches = mesh.midpoints.T, make_patches(mesh, blocks=blocks)
    covariance = prior.kernel.between(points[:, :, None], points[:, None])
    covariance -= covariance[:, sites] @ np.linalg.solve(covariance[np.ix_(sites, sites)], covariance[sites])
    expansions = local_expansions(MPI.COMM_SELF, medium, patches, Truncation(0.95))
    for patch, expansion in zip(patches, expansions, strict=True):
        local = covariance[np.ix_(patch, patch)]
        np.testing.assert_allclose(expansion.functionals() @ local, expansion.modes, atol=1e-5)
        assert expansion.eigenvalues.sum() >= 0.95 * local.diagonal() @ mesh.volumes[patch]
        assert np.abs(expansion.modes[:, np.isin(patch, sites)]).max(initial=0) < 1e-7


@pytest.mark.parametrize("table", [SMOOTH, ROUGH | {"nugget": 0.2}])
def test_the_global_expansion(make_medium, table):
    mesh = box_mesh([12, 10])
    medium = make_medium(mesh, **table, measurements=measured(mesh, 4, [0, 0.2, 0, 0])[2])
    exact = np.linalg.eigvalsh(dense_covariance(medium))[::-1] / 120
    values, _, total = global_expansion(medium, Truncation(terms=6))
    np.testing.assert_allclose([*values, total], [*exact[:6], exact.sum()], rtol=1e-6)


@pytest.mark.parametrize("method", [LocalKL(), LocalKL(draw="coefficients"), GlobalKL(), ISMD(), SparsePCA()])
@pytest.mark.parametrize("table", [SMOOTH, ROUGH | {"nugget": 0.1}, ROUGH | {"variance": 0, "nugget": 0.1}])
def test_every_parametrizer_honours_the_measurements(make_medium, make_patches, method, table):
    mesh = box_mesh([12, 12])
    cells, beta, entries = measured(mesh, 4)
    medium, patches = make_medium(mesh, **table, measurements=entries), make_patches(mesh, blocks=[3, 3])
    found = method.parametrize(MPI.COMM_SELF, medium, patches)
    draws = Draws.random(found.laws, 0, 0, 50)
    fine, local, values = np.log(found.kappa(draws)), np.empty((50, 144)), found.local_values(draws.values)
    for number, patch in enumerate(patches):
        local[:, patch] = np.log(found.local_medium(number).kappa(values[:, found.variables(number)]))
    assert max(np.abs(each[:, cells] - beta).max() for each in (fine, local)) < 1e-8
    assert np.square(fine - local).sum() < 0.02 * np.square(fine - medium.mean).sum()


def test_a_medium_that_is_measured_everywhere_is_deterministic(make_medium):
    mesh = box_mesh([3, 2])
    medium = make_medium(mesh, **ROUGH, measurements=measured(mesh, 6)[2])
    assert len(global_expansion(medium, Truncation())[0]) == 0
    assert len(local_expansions(MPI.COMM_SELF, medium, [np.arange(6)], Truncation())[0].modes) == 0


@pytest.mark.parametrize("scale", ["1 + x", ["1 + x", 7], [["1 + x", 0.1], [0.1, 7]]])
def test_a_value_is_kappa_in_the_cell_that_holds_the_point(make_medium, scale):
    entry = {"at": [0.3, 0.6], "value": 3}
    medium = make_medium([4, 4], **ROUGH, scale=scale, transform="tanh", min=1, max=4, measurements=entry)
    np.testing.assert_allclose(draws_of(medium)[:, 9] * 1.375, 3)


def test_measurements_in_one_cell_merge_by_precision(make_medium):
    entries = [ONE | {"value": np.e, "noise": 0.5}, ONE | {"value": np.e**2, "noise": 1}]
    assert make_medium([4, 4], **ROUGH, measurements=entries).mean[5] == pytest.approx((4 + 2) / (1 + 4 + 1))
    assert make_medium([4, 4], **ROUGH, measurements=[*entries, ONE, ONE]).mean[5] == pytest.approx(np.log(2))


@pytest.mark.parametrize("table", [ROUGH, SMOOTH | {"lengths": [0.1]}, SMOOTH | {"nugget": 0.05}])
def test_facies_keep_their_measured_class(make_medium, table):
    mesh = box_mesh([30, 30])
    cells, _, entries = measured(mesh, 80)
    truth = draws_of(make_medium(mesh, **table | FACIES, base="x"), 1)[0, cells]
    entries = [entry | {"value": 2 * value} for entry, value in zip(entries, truth, strict=True)]
    kappa = draws_of(make_medium(mesh, **table | FACIES, base="x", scale=2, measurements=entries), 50)
    assert (kappa[:, cells] == truth).all()
    assert (kappa != kappa[0]).any()


def test_the_fingerprint_follows_the_measurements_but_not_their_order(make_medium):
    other = {"at": [0.8, 0.1], "value": 1}
    lists = [[], [ONE], [ONE | {"value": 3}], [ONE | {"noise": 0.1}], [other], [ONE, other], [other, ONE]]
    prints = [make_medium([4, 4], **ROUGH, measurements=each).fingerprint() for each in lists]
    assert len(set(prints)) == 6
    assert prints[-1] == prints[-2]


def line_of(values, step):
    return [{"at": [0.3 + step * at, 0.5], "value": value} for at, value in enumerate(values)]


@pytest.mark.parametrize(
    ("table", "entries", "message"),
    [
        ({}, [ONE, ONE | {"at": [2, 0.5]}], r"measurements.1.at: the point \(2, 0.5\) is outside"),
        (
            {},
            [ONE | {"at": [0.5, 0.5, 0.5]}],
            "measurements.0.at: the mesh lies in the plane z = 0, so a point in it has 2",
        ),
        ({}, [ONE | {"value": -1}], "measurements.0.value: the medium cannot be -1"),
        ({"transform": "tanh", "max": 1, "scale": 2}, [ONE], "lies above 0 and below 2"),
        ({}, [ONE, ONE | {"value": 3}], "measurements.1.value: 3 and 2 are both measured without noise"),
        ({}, [ONE | {"noise": -1}], "measurements.0.noise"),
        ({}, [{"at": [0.5, 0.5]}], "measurements.0.value: is required"),
        ({}, "wells.csv", "measurements: should be a list"),
        ({"variance": 0}, [ONE], "measurements: the medium has no variance"),
        ({}, [ONE] * 2001, "over the limit of 2,000"),
        (SMOOTH, line_of([1] * 8, 0.01), "too close for so smooth a covariance"),
        (SMOOTH, line_of([1, 1e3, 1, 1e3], 0.01), "the kriged kappa is zero or infinite"),
        (FACIES, [ONE], "2 is the kappa of no class; here the classes have 5, 0.1, 40"),
        (FACIES | {"values": [2, 1, 2]}, [ONE], "several classes"),
        (FACIES, [ONE | {"value": 5, "noise": 1}], "noise must be 0"),
        (FACIES, [ONE | {"value": 5}, ONE | {"value": 40}], "both measured"),
    ],
)
def test_bad_measurements(make_medium, table, entries, message):
    with pytest.raises(InputError, match=message):
        make_medium([100, 10], **ROUGH | table, measurements=entries)


def test_data_that_the_covariance_all_but_rules_out_give_a_warning(make_medium, caplog):
    make_medium([100, 10], **SMOOTH, measurements=line_of([1, 10], 0.01))
    assert "standard deviations from what the others" in caplog.text


@pytest.mark.parametrize(
    ("text", "keyword"),
    [
        ("0.3 0.3 2 0\n0.8 0.1 1.5 0.2\n", None),
        ("Well;Noise;Value (mD);Y [m];X [m]\nA;0;2;0,3;0,3\nB;0,2;1,5;0,1;0,8\n", None),
        ("x,y,z,k,k_air,noise\n0.3,0.3,0,9,2,0\n0.8,0.1,0,9,1.5,0.2\n", "k_air"),
        ("Wells\n4\nperm\nXlocation\nYlocation\nnoise\n2 0.3 0.3 0\n1.5 0.8 0.1 0.2\n", None),
    ],
)
def test_a_table_of_measurements(make_medium, tmp_path, text, keyword):
    (tmp_path / "wells").write_text(text)
    medium = make_medium([4, 4], **ROUGH, measurements={"file": tmp_path / "wells", "keyword": keyword})
    listed = make_medium([4, 4], **ROUGH, measurements=[ONE, {"at": [0.8, 0.1], "value": 1.5, "noise": 0.2}])
    np.testing.assert_array_equal(medium.mean, listed.mean)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0.3 0.3\n", "the table has 2 columns"),
        ("x,y,porosity\n0.3,0.3,0.2\n", "no column of numbers is called value"),
        ("x,y,k,perm\n0.3,0.3,1,2\n", "each of the columns k, perm could be value"),
        ("x,y,z,value\n0.3,0.3,0.5,2\n", "the table has a column z"),
        ("x,y,value\n0.3,0.3,2\n3,0.3,2\n", "data row 2: the point"),
        ("0.3 0.3 2 -1\n", "data row 1: the noise -1 is negative"),
        ("Wells\n3\nx\ny\nvalue\n0.3 0.3 -999\n", "data row 1 has no value"),
    ],
)
def test_bad_tables(make_medium, tmp_path, text, message):
    (tmp_path / "wells").write_text(text)
    with pytest.raises(InputError, match=f"wells: medium.measurements: {message}"):
        make_medium([4, 4], **ROUGH, measurements={"file": tmp_path / "wells"})


@pytest.mark.parametrize("name", ["Total", "C"])
def test_a_row_of_totals_is_refused(make_medium, tmp_path, name):
    (tmp_path / "wells").write_text(f"well,x,y,value\nA,0.1,0.3,2\nB,0.6,0.1,1\n{name},0.7,0.4,3\n")
    with pytest.raises(InputError, match=r"sums up the others|row of totals"):
        make_medium([4, 4], **ROUGH, measurements={"file": tmp_path / "wells"})
