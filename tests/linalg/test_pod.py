import numpy as np
import pytest

from stomsfem_fx.linalg import POD

NODES, RANK = 120, 40
SIGMA = 0.5 ** np.arange(RANK)
WEIGHTS = np.geomspace(1, 1e6, NODES)[:, None]


def product(functions):
    return WEIGHTS * functions


def snapshots(count):
    """Their singular values in the weighted product are SIGMA, from 1 down to 2e-12."""
    random = np.random.default_rng(1)
    left, right = (np.linalg.qr(random.standard_normal((size, RANK)))[0] for size in (NODES, count))
    return left * SIGMA @ right.T / np.sqrt(WEIGHTS)


def errors(functions, columns):
    return np.linalg.norm(np.sqrt(WEIGHTS) * (columns - functions @ (functions.T @ product(columns))), axis=0)


@pytest.mark.parametrize("batches", [1, 7])
def test_updates_give_the_singular_values_and_the_least_possible_errors(batches):
    columns, pod = snapshots(500), POD(np.zeros((NODES, 0)), product)
    for part in np.array_split(columns, batches, axis=1):
        pod.update(part, 1e-14)
    np.testing.assert_allclose(pod.values[:RANK], SIGMA, rtol=0, atol=1e-13)
    np.testing.assert_allclose(pod.functions.T @ product(pod.functions), np.eye(len(pod.values)), atol=1e-10)
    for count in (1, 10, 30):
        least = np.linalg.norm(SIGMA[count:])
        assert np.linalg.norm(errors(pod.functions[:, :count], columns)) == pytest.approx(least, rel=1e-4)
        assert pod.needed(1.01 * least / np.sqrt(500)) == count


def test_an_update_keeps_only_the_leading_functions():
    pod = POD(np.zeros((NODES, 0)), product)
    pod.update(snapshots(60), 1e-12, most=5)
    assert pod.functions.shape == (NODES, 5)
    np.testing.assert_allclose(pod.values, SIGMA[:5], rtol=1e-10)


@pytest.mark.parametrize("tolerance", [1e-3, 1e-10])
def test_adding_meets_the_tolerance_and_keeps_earlier_coordinates(tolerance):
    columns, constant = snapshots(500), np.ones((NODES, 1)) / np.sqrt(WEIGHTS.sum())
    pod = POD(constant, product)
    first, later = pod.add(columns[:, :3], tolerance), pod.add(columns[:, 3:], tolerance)
    found = np.hstack([pod.functions[:, : len(first)] @ first, pod.functions @ later])
    assert np.linalg.norm(np.sqrt(WEIGHTS) * (found - columns), axis=0).max() <= tolerance
    assert len(later) <= 3 + np.sum(tolerance < SIGMA)

    rotated = pod.rotate(later) @ later
    np.testing.assert_array_equal(pod.functions[:, :1], constant)
    np.testing.assert_allclose(pod.functions @ rotated, found[:, 3:], atol=1e-14)
    rest = np.sqrt(WEIGHTS) * (found[:, 3:] - constant @ later[:1])
    np.testing.assert_allclose(pod.values, np.linalg.svd(rest)[1][: len(pod.values)], atol=1e-13)


def test_mixtures_meet_the_tolerance_in_the_mean():
    columns, pod = snapshots(2000), POD(np.zeros((NODES, 0)), product)
    pod.add_mixtures(columns, 1e-12)
    assert np.sqrt(np.mean(errors(pod.functions, columns) ** 2)) <= 2e-12
    assert pod.functions.shape[1] <= RANK


def test_zero_snapshots_add_nothing_and_a_full_space_is_not_exceeded():
    pod = POD(np.zeros((5, 0)))
    pod.update(np.zeros((5, 3)), 1e-8)
    assert pod.needed(0) == 0
    assert pod.add(np.random.default_rng(0).standard_normal((5, 20)), 0).shape == (5, 20)
