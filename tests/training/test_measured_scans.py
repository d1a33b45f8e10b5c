"""Runs and reconstructions on measured CT scans, whose objects may leave the volume."""

from dataclasses import replace

import numpy as np
import pytest

import unrollkit as uk
from tests.data.ct_files import ANGLES, DETECTOR, counts, write_images
from tests.operators.ellipsoids import body, error, orbit, project
from tests.tiny import RECIPE, TINY, samples, tiny
from unrollkit.cli import main
from unrollkit.study.plan import plan_study
from unrollkit.study.request import StudyRequest

SHAPE = (12, 30, 30)


def write_scan(folder, objects, start=20):
    folder.mkdir(parents=True)
    images = counts(project(objects, orbit(ANGLES - 20 + start), DETECTOR))
    angles = {"start": start, "step": 10}
    return write_images(folder, images, angles=angles, volume_shape=list(SHAPE), voxel_size=0.9)


def long_body(index):
    return body(10 - index, 9, 60)


@pytest.fixture(scope="module")
def scans(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scans")
    for index in range(3):
        write_scan(folder / str(index), long_body(index))
    return folder


def test_a_long_object_is_not_piled_into_the_end_slices(scans, tmp_path):
    model = uk.train("smoke-cbct", out=tmp_path, **TINY).model_path
    for how in (["--method", "tv", "--tv-iterations", "20"], ["--model", str(model)]):
        out = tmp_path / "x.npy"
        words = ["reconstruct", str(scans / "0"), "--out", str(out), "--overwrite"]
        assert main([*words, *how]) == 0
        x = np.load(out)
        assert x.shape == SHAPE
        assert max(x[0].mean(), x[-1].mean()) < 1.15 * x[len(x) // 2].mean()


def test_a_run_on_long_objects_trains_and_scores_within_the_volume(scans, tmp_path):
    changes = {"data.path": scans, "data.views": [9], "data.generated": 1, "patch": "8x24x24"}
    run = uk.train("smoke-cbct", out=tmp_path, **TINY | RECIPE | changes)
    (sample,) = samples(tiny(**changes), tmp_path)
    assert sample.known == sample.region and sample.known.shape == SHAPE < sample.volume_shape
    truth = long_body(int(sample.name[0]))
    assert error(sample.region.crop(sample.read("target")), truth, 0.9) < 0.15
    assert run.psnr > 20 and not any("views that" in note for note in run.notes)


def test_over_a_quarter_of_the_views_is_refused_unless_an_earlier_version_began(
    scans, tmp_path, monkeypatch
):
    def train(**changes):
        given = {"method": "fdk", "data.path": scans, "data.views": [10]}
        return uk.train("smoke-cbct", out=tmp_path, **TINY | given | changes)

    def plan(views=10, **changes):
        space = {"preset": "smoke-cbct", "set": {"method": "fdk", "data.views": [views]}}
        request = StudyRequest("dense", data=str(scans), space=space, out=str(tmp_path))
        return plan_study(replace(request, **changes))[0]

    def refused(call, *values, **changes):
        with pytest.raises(uk.UnrollkitError, match="Give data.views=9, or fewer"):
            call(*values, **changes)

    refused(train)
    refused(plan)
    with monkeypatch.context() as earlier:
        for module in ("training.run", "study.state"):
            earlier.setattr(f"unrollkit.{module}.check_fair_views", lambda *_: None)
        run = train()
        plan().save()
    assert any("10 of the 36 views" in note for note in run.notes)
    assert train().psnr == run.psnr and plan().trials
    refused(train, rerun=True)
    refused(plan, rerun=True)
    refused(plan, 36)
    refused(uk.evaluate, run, data={"views": 12})


def test_geometries_that_differ_by_a_hair_share_one_fit(tmp_path):
    for index in range(3):
        write_scan(tmp_path / "data" / str(index), body(10 - index, 9, 4), 20 + 0.01 * index)
    changes = {"data.path": tmp_path / "data", "approximation": True, "steps": 1}
    uk.train("smoke-cbct", out=tmp_path, **TINY | changes)
    assert len(list(tmp_path.glob("cache/norm/*/facts.json"))) == 2 * 3
    assert len(list(tmp_path.glob("cache/approximation/*/facts.json"))) == 1
