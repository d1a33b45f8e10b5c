"""What a model or its ancestors have seen is never scored, and stored studies keep their data."""

import json
import shutil
from dataclasses import replace

import nibabel
import numpy as np
import pytest

import unrollkit as uk
from tests.data.test_split import volume, write
from tests.tiny import TINY, tiny
from unrollkit.data.catalog import Catalog, catalog
from unrollkit.study.plan import plan_study
from unrollkit.study.request import StudyRequest
from unrollkit.training.run import run_here

pytestmark = pytest.mark.filterwarnings("ignore:Given but unused", "ignore:Left out")
QUICK = TINY | {"steps": 1}


def train(out, **changes):
    return uk.train("smoke-cbct", out=out, **QUICK | changes)


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    """A run that trained on the group p1* and on sub-7, and was tuned on v."""
    home = tmp_path_factory.mktemp("first")
    data = write(home / "data", "train/p1_a", "train/sub-7_T1w", "val/v", "test/t")
    return train(home / "runs", data={"path": data, "groups": "p1*"})


@pytest.fixture
def later(tmp_path):
    folder = write(tmp_path / "later", "visit2/p1_b", "sub-7_T2w", "fresh", first=10)
    nibabel.save(nibabel.Nifti1Image(volume(2).T, np.eye(4)), folder / "copy_of_v.nii.gz")
    return folder


def test_evaluate_leaves_out_copies_subjects_and_groups(first, later, tmp_path):
    alone = shutil.copytree(first.folder, tmp_path / "sent", ignore=lambda *_: ["paths.json"])
    for run in (first, alone):
        with pytest.warns(UserWarning, match="Left out copy_of_v, sub-7_T2w, visit2-p1_b,"):
            assert set(uk.evaluate(run, data=later, tv={"weight": 0.1})["volume"]) == {"fresh"}


def test_an_external_set_may_hold_none_of_them(first, later):
    settings = tiny(data={"path": first.folder.parents[2] / "data", "groups": "p1*"})
    with pytest.raises(uk.UnrollkitError, match="copy_of_v, sub-7_T2w, visit2-p1_b,"):
        catalog(settings).with_external(settings, later, None)


def test_a_model_file_alone_carries_what_its_ancestors_saw(first, later, tmp_path):
    parent = shutil.copy(first.model_path, tmp_path / "parent.safetensors")
    other = write(tmp_path / "other", "a", "b", "c", first=20)
    child = train(tmp_path / "runs", data=other, network={"weights": parent})
    weights = {"weights": shutil.copy(child.model_path, tmp_path / "child.safetensors")}
    for seed in range(8):
        split = catalog(tiny(data={"path": later, "seed": seed}, network=weights)).split
        assert (split["validation"], split["test"]) == (["copy_of_v"], ["fresh"])
    with pytest.raises(uk.UnrollkitError, match="network.weights has seen"):
        (later / "fresh.npy").unlink()
        catalog(tiny(data={"path": later}, network=weights))
    given = write(tmp_path / "given", "train/x", "val/y", "test/p1_c", "test/z", first=30)
    found = catalog(tiny(data={"path": given}, network=weights))
    assert found.split["test"] == ["test-z"] and "test-p1_c" in found.notes[0]


def test_fine_tuning_on_more_phantoms_scores_none_that_it_saw(tmp_path):
    parent = train(tmp_path, **{"data.phantoms": 4})
    for count in range(4, 16):
        split = catalog(
            tiny(**{"data.phantoms": count, "network.weights": parent.model_path})
        ).split
        assert not {*split["test"]} & {*parent.split["train"], *parent.split["validation"]}


def test_neither_the_model_nor_the_result_holds_a_full_path(first):
    for name in ("model.safetensors", "result.json"):
        assert bytes(first.folder.parents[3]) not in (first.folder / name).read_bytes()


#: Of the folder `old_data`, as release 0.3 split it and named it.
OLD_SPLIT = {
    "train": ["Train-a", "Train-b", "Val-a", "Val-c"],
    "validation": ["Train-c"],
    "test": ["Val-b"],
}
OLD_FINGERPRINT = "a8f0ed9251606aefbda760cc9d12c8845acb701fa95bcfc8f8d7fffab00370b6"


@pytest.fixture
def old_data(tmp_path):
    return write(tmp_path / "data", *(f"{side}/{n}" for side in ("Train", "Val") for n in "abc"))


def test_a_stored_study_keeps_its_split_and_noise_until_it_is_rerun(old_data, tmp_path):
    request = StudyRequest("patch_size", "smoke-cbct", str(old_data), out=str(tmp_path / "runs"))

    def data(**changes):
        return next(iter(plan_study(replace(request, **changes))[0].trials.values())).catalog

    study = plan_study(request)[0]
    study.save()
    stored = json.loads((study.folder / "study.json").read_text())
    for entry in stored["trials"]:
        entry["data_fingerprint"] = OLD_FINGERPRINT
    (study.folder / "study.json").write_text(json.dumps(stored))
    assert (data().split, data().fingerprint) == (OLD_SPLIT, OLD_FINGERPRINT)
    assert data(rerun=True).split["validation"] == ["Val-a", "Val-b", "Val-c"]


def test_a_stored_run_is_found_again_and_evaluated_on_its_own_split(old_data, tmp_path):
    settings = tiny(method="fdk", data={"path": old_data})
    old = Catalog(catalog(settings).items, OLD_SPLIT, [])
    record = run_here(settings, old, tmp_path / "runs", "cpu")
    again = run_here(settings, catalog(settings), tmp_path / "runs", "cpu")
    assert again.trial_id == record.trial_id
    write(old_data, "Train/new", first=40)
    table = uk.evaluate(tmp_path / "runs/trials" / record.trial_id, tv={"weight": 0.1})
    assert sorted(set(table["volume"])) == OLD_SPLIT["test"]
