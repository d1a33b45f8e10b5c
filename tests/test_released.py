"""What a release stored still opens. The files hold one finished trial and one interrupted."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import unrollkit as uk
from tests.study.running import results
from tests.tiny import samples
from unrollkit.cli import main
from unrollkit.settings.declared import CONSTANTS, DEFAULTS
from unrollkit.settings.presets import PRESETS
from unrollkit.stored.settings import OMITTED
from unrollkit.study.plan import plan_study
from unrollkit.study.request import StudyRequest
from unrollkit.training.evaluate import score_scan
from unrollkit.training.step import Trainer
from unrollkit.training.trial import run_trial

RELEASES = sorted((Path(__file__).parent / "released").glob("v*"))


def retune(monkeypatch):
    for name, values in PRESETS.items():
        monkeypatch.setitem(PRESETS, name, values | {"lr": 0.0123, "data.noise": 0.0456})


@pytest.fixture(params=RELEASES, ids=lambda path: path.name)
def study(request, tmp_path, monkeypatch):
    retune(monkeypatch)
    out = shutil.copytree(request.param, tmp_path / "out")
    return plan_study(StudyRequest(str(out / "space.yaml"), out=str(out)))[0]


def finished(study):
    (trial,) = (trial for trial in study.having("done") if trial.settings.trains)
    return trial


def test_the_finished_trial_is_reused_and_its_model_gives_its_score(study):
    trial = finished(study)
    model, (sample,) = (
        uk.load(trial.folder / "model.safetensors"),
        samples(trial.settings, study.out),
    )
    scored = score_scan(lambda s: [model.reconstruct(s.y, s.physics)], sample)
    assert scored.psnr == pytest.approx(trial.record.psnr, abs=1e-2)
    if trial.settings.modality == "cbct":
        image = model.reconstruct(sample.read("y"), sample.physics)[0, 0].numpy()
        stored = np.load(trial.folder / "slices.npz")["estimate_0"]
        np.testing.assert_allclose(image[len(image) // 2], stored, atol=1e-4 * stored.max())


def test_the_interrupted_trial_resumes(study, monkeypatch):
    (trial,) = study.having("waiting")
    steps = []
    step = Trainer.step
    monkeypatch.setattr(Trainer, "step", lambda self, n: steps.append((self, n)) or step(self, n))
    record = run_trial(trial.settings, trial.catalog, study.out, device="cpu")
    assert (record.status, len(record.curve), record.from_other_code) == ("done", 4, True)
    assert "Part of its training ran under another version of unrollkit." in record.notes
    assert [n for trainer, n in steps if trainer is steps[-1][0]] == [2, 3]


def test_the_report_is_rebuilt(study):
    then = results(study.folder) if (study.folder / "results.csv").is_file() else {}
    assert main(["report", "--out", str(study.out)]) == 0
    for name, row in then.items():
        figures = {key: row[key] for key in row if key not in ("notes", "protocol")}
        assert figures.items() <= results(study.folder)[name].items()
    trial = finished(study)
    stored = json.loads((trial.folder / "result.json").read_text())
    assert float(results(study.folder)[trial.id]["psnr"]) == pytest.approx(stored["psnr"])
    assert (study.folder / "released_slices.png").is_file()


def test_it_keeps_its_trials_when_it_is_saved_again(study):
    request = StudyRequest(str(study.out / "space.yaml"), out=str(study.out))
    stored = json.loads((study.folder / "study.json").read_text())
    study.save()
    again = plan_study(request)[0]
    assert set(again.trials) == {entry["trial_id"] for entry in stored["trials"]}
    assert "keeps the settings" in again.notes[0]


def test_a_study_that_is_run_by_name_keeps_the_space_that_it_began_with(tmp_path, monkeypatch):
    out = shutil.copytree(Path(__file__).parent / "released/v3-demo-cbct", tmp_path / "out")
    began = Path(shutil.copy(out / "space.yaml", out / "released")).read_text()
    (tmp_path / "today.yaml").write_text(began.replace("8x8x8", "8x16x16"))
    for module in ("space", "plan"):
        shipped = {"released": tmp_path / "today.yaml"}
        monkeypatch.setattr(f"unrollkit.study.{module}.shipped_spaces", shipped.copy)
    request = StudyRequest("released", out=str(out))
    study, renewed = (plan_study(replace(request, rerun=rerun))[0] for rerun in (False, True))
    assert [len(study.having(status)) for status in ("done", "waiting")] == [2, 1]
    assert study.having("waiting")[0].resumes and "keeps the trials" in study.notes[-1]
    assert {t.settings.patch for t in renewed.trials.values() if t.settings.trains} == {"8x16x16"}


def test_a_study_of_today_outlasts_a_change_of_its_preset(tmp_path, monkeypatch):
    request = StudyRequest("patch_size", "smoke-mri", out=str(tmp_path))
    first = plan_study(request)[0]
    first.save()
    assert not plan_study(request)[0].notes
    retune(monkeypatch)
    assert plan_study(request)[0].trials.keys() == first.trials.keys()
    renewed = plan_study(replace(request, rerun=True))[0]
    assert {trial.settings.lr for trial in renewed.trials.values()} == {0.0123}


def test_every_setting_says_what_a_file_means_by_omitting_it():
    assert OMITTED.keys() == DEFAULTS.keys() | CONSTANTS.keys()
