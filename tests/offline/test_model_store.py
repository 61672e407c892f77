import h5py
import numpy as np
import pytest

from stomsfem_fx import RunError, Study


def run(case_file, *overrides, **options):
    return Study(case_file, ["check.samples=0", *overrides]).run(case_file.parent / "out", **options)


@pytest.mark.parametrize(
    "change",
    [
        "sampler.seed=4",
        "loads.default.source=sin(5*x) + y",
        'loads.default.dirichlet=[{on="boundary", value="x*y"}]',
        "outputs.centre.point=[0.2, 0.7]",
    ],
)
def test_a_reused_model_gives_a_fresh_one_s_samples(case_file, change):
    assert not run(case_file).summary["model_reused"]
    again = run(case_file, change)
    assert again.summary["model_reused"]
    assert again.summary["surrogate"]["reused_blocks"] == again.summary["surrogate"]["distinct_blocks"]
    fresh = run(case_file, change, rebuild=True)
    assert not fresh.summary["model_reused"]
    np.testing.assert_allclose(again.estimate.table, fresh.estimate.table, rtol=1e-12)


@pytest.mark.parametrize(
    "change",
    [
        "mesh.size=[1, 1.01]",
        "coarse.blocks=[3, 3]",
        "medium.base=1",
        "medium.scale=2",
        "medium.modes.west.uniform=[0, 2]",
        "upscaler.oversampling=1.5",
        "surrogate.tolerance=1e-5",
    ],
)
def test_another_mesh_medium_or_method_is_never_reused(case_file, change):
    run(case_file)
    assert not run(case_file, change).summary["model_reused"]


def test_new_dirichlet_places_refit_only_the_blocks_near_them(case_file):
    change = 'loads.default.dirichlet=[{on="left", value=1}]'
    run(case_file)
    again = run(case_file, change)
    assert 0 < again.summary["surrogate"]["reused_blocks"] < again.summary["surrogate"]["distinct_blocks"]
    np.testing.assert_allclose(
        again.estimate.table, run(case_file, change, rebuild=True).estimate.table, rtol=1e-12
    )


def test_a_data_file_counts_by_its_content(case_file):
    scale, field = np.ones((24, 24)), 'medium.scale={file="scale.npy"}'
    np.save(case_file.parent / "scale.npy", scale)
    run(case_file, field)
    np.save(case_file.parent / "scale.npy", scale)
    assert run(case_file, field).summary["model_reused"]
    scale[3, 5] = 1.001
    np.save(case_file.parent / "scale.npy", scale)
    assert not run(case_file, field).summary["model_reused"]


def test_a_damaged_model_is_reported_and_rebuilt(case_file):
    first, path = run(case_file), case_file.parent / "out" / "model.h5"
    path.write_bytes(path.read_bytes()[:-100])
    again = run(case_file)
    assert any("model.h5 is damaged" in warning for warning in again.summary["warnings"])
    np.testing.assert_array_equal(again.estimate.table, first.estimate.table)
    assert run(case_file).summary["model_reused"]


def test_a_model_of_a_later_format_is_left_alone(case_file):
    run(case_file)
    path = case_file.parent / "out" / "model.h5"
    with h5py.File(path, "r+") as file:
        file.attrs["format"] = 99
    content = path.read_bytes()
    with pytest.raises(RunError, match="format 99"):
        run(case_file)
    assert path.read_bytes() == content


def test_a_model_built_in_memory_is_written_by_a_later_run(case_file):
    study = Study(case_file)
    study.build()
    study.run(case_file.parent / "out")
    assert run(case_file).summary["model_reused"]


def test_a_fine_run_keeps_the_model(case_file):
    run(case_file)
    assert run(case_file, fine=True).summary["coarse_dofs"] is None
    assert run(case_file).summary["model_reused"]


def test_a_failed_write_leaves_the_earlier_results(case_file, monkeypatch):
    run(case_file)
    out = case_file.parent / "out"
    before = {path.name: path.read_bytes() for path in out.iterdir() if path.name != ".lock"}

    def full_disk(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("stomsfem_fx.io.publish.write_fields", full_disk)
    with pytest.raises(RunError, match="no space left"):
        run(case_file, "sampler.seed=9")
    assert {name: (out / name).read_bytes() for name in before} == before
