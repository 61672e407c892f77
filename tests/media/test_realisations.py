"""Ensembles that are used as they are, and GSLIB files of many realisations."""

import numpy as np
import pytest

from stomsfem_fx.errors import InputError
from stomsfem_fx.media import ensemble

KAPPA = np.exp(np.random.default_rng(0).normal(size=(5, 3, 4)))
ROWS = KAPPA.reshape(5, 12)
ON_FINER_MESH = KAPPA.repeat(2, axis=1).repeat(2, axis=2).reshape(5, 48)
STACKED = ROWS.reshape(-1, 1)
SGEMS_NAMES = [f"perm__real{number}" for number in range(5)]


def gslib(path, title, second_line, names, values):
    header = "\n".join([title, f"{len(names)} {second_line}", *names])
    np.savetxt(path, values, header=header, comments="")
    return str(path)


@pytest.mark.parametrize(("draws", "transform"), [("gaussian", "exp"), ("realisations", "none")])
def test_the_realisations_are_kept_as_read(make_medium, draws, transform):
    medium = make_medium([8, 6], kind="ensemble", files=KAPPA, draws=draws, transform=transform, scale=3)
    assert (medium.is_resampled, medium.realisations) == (draws == "gaussian", 5)
    beta = medium.transform.inverse(ON_FINER_MESH)
    np.testing.assert_allclose(medium.mean, beta.mean(axis=0))
    np.testing.assert_allclose(
        medium.field.sample(medium.field.adjoint(np.eye(48))), np.cov(beta.T), atol=1e-12
    )
    np.testing.assert_array_equal(medium.kappa_of([4, 0]), ON_FINER_MESH[[4, 0]])


def test_given_realisations_need_no_principal_components(make_medium, monkeypatch):
    look_alike = make_medium([4, 3], kind="ensemble", files=KAPPA)
    monkeypatch.delattr(ensemble, "factor_eigenpairs")
    medium = make_medium([4, 3], kind="ensemble", files=KAPPA, draws="realisations")
    assert medium.fingerprint() != look_alike.fingerprint()
    assert medium.description == "5 given realisations, each used once"


def test_one_realisation_is_enough(make_medium):
    medium = make_medium([4, 3], kind="ensemble", files=KAPPA[:1], draws="realisations")
    np.testing.assert_array_equal(medium.kappa_of([0]), ROWS[:1])
    assert medium.field.size == 0


@pytest.mark.parametrize(
    ("title", "second_line", "names", "values", "table"),
    [
        ("SGSIM Realizations", "4 3 1", ["value"], STACKED, {}),
        ("SGSIM Realizations", "4 3 1 5", ["value"], STACKED, {}),
        ("SGSIM Realizations", "4 3 1 0.5 0.5 0.5 1.0 1.0 1.0 5", ["value"], STACKED, {}),
        ("4 3 1", "", ["value"], STACKED, {}),
        ("5 realisations on 4 x 3 cells", "", ["value"], STACKED, {}),
        ("nx=4, ny=3, nz=1, nsim=5", "", ["value"], STACKED, {}),
        ("No size", "", ["value"], STACKED, {"cells": [4, 3]}),
        ("Two", "4 3 1", ["poro", "perm"], np.c_[STACKED / 9, STACKED], {"keyword": "perm"}),
        ("Two", "4 3 1", ["poro", "perm"], np.c_[STACKED / 9, STACKED], {"column": 2}),
        ("grid (4x3x1)", "", SGEMS_NAMES, ROWS.T, {}),
        ("grid (4x3x1)", "", ["poro__real0", *SGEMS_NAMES], np.c_[ROWS[0], ROWS.T], {"keyword": "perm"}),
        ("grid (4x3x1)", "", ["poro__real0", *SGEMS_NAMES], np.c_[ROWS[0], ROWS.T], {"keyword": "pe*"}),
        ("grid (4x3x1)", "", list("abcde"), ROWS.T, {"keyword": "*"}),
    ],
)
def test_one_gslib_file_of_realisations(
    make_medium, tmp_path, caplog, title, second_line, names, values, table
):
    path = gslib(tmp_path / "all.out", title, second_line, names, values)
    medium = make_medium([8, 6], kind="ensemble", files=path, **table)
    np.testing.assert_array_equal(medium.kappa_of(range(medium.realisations)), ON_FINER_MESH)
    assert "all.out" not in caplog.text


@pytest.mark.parametrize(
    ("names", "values", "warning"),
    [
        (["value"], STACKED, "not a finer grid"),
        (["k1", "k2", "k3", "k4", "k5"], ROWS.T, "to be realisations"),
    ],
)
def test_a_reading_that_may_be_wrong_is_announced(make_medium, tmp_path, caplog, names, values, warning):
    medium = make_medium(
        [4, 3], kind="ensemble", files=gslib(tmp_path / "all.out", "Title", "", names, values)
    )
    np.testing.assert_array_equal(medium.kappa_of(range(5)), ROWS)
    assert warning in caplog.text


def test_files_are_joined_in_order(make_medium, tmp_path):
    gslib(tmp_path / "k1.out", "Stacked", "4 3 1 2", ["value"], STACKED[:24])
    gslib(tmp_path / "k2.out", "grid (4x3x1)", "", SGEMS_NAMES[:2], ROWS[2:4].T)
    gslib(tmp_path / "k10.out", "Split off a larger file", "4 3 1 100", ["value"], ROWS[4])
    medium = make_medium([4, 3], kind="ensemble", files=str(tmp_path / "k*.out"))
    np.testing.assert_array_equal(medium.kappa_of(range(medium.realisations)), ROWS)


@pytest.mark.parametrize(
    ("second_line", "names", "values", "table", "message"),
    [
        ("4 3 1", ["value"], STACKED[:-1], {}, "59 rows are not a whole number of grids"),
        ("4 3 1 6", ["value"], STACKED, {}, "promises 6 realisations, but the file holds 5"),
        ("4 3 1", ["value"], STACKED, {"cells": [3, 4]}, "cells gives 3 x 4"),
        ("4 3 1", ["poro", "perm"], ROWS[:2].T, {}, "do not look like realisations"),
        ("4 3 1", ["real1", "real2"], np.c_[STACKED, STACKED], {}, "each of 2 variables holds 5 grids"),
        ("4 3 1", SGEMS_NAMES, ROWS.T, {"keyword": "poro"}, "unknown variable"),
        ("4 3 1", ["value"], np.r_[STACKED[:-1], [[-999]]], {}, "realisation 5 has no value"),
    ],
)
def test_bad_gslib_files(make_medium, tmp_path, second_line, names, values, table, message):
    path = gslib(tmp_path / "all.out", "Title", second_line, names, values)
    with pytest.raises(InputError, match=f"all.out: medium.files: .*{message}"):
        make_medium([4, 3], kind="ensemble", files=path, **table)
