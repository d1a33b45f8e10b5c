"""What a release stored still opens. The files hold one finished trial and one interrupted."""

import json
import shutil
from pathlib import Path

import pytest

import unrollkit as uk
from tests.study.running import results
from tests.tiny import samples
from unrollkit.cli import main
from unrollkit.study.plan import plan_study
from unrollkit.study.request import StudyRequest
from unrollkit.training.evaluate import score_scan
from unrollkit.training.step import Trainer
from unrollkit.training.trial import run_trial

RELEASES = sorted((Path(__file__).parent / "released").glob("v*"))


@pytest.fixture(params=RELEASES, ids=lambda path: path.name)
def study(request, tmp_path):
    out = shutil.copytree(request.param, tmp_path / "out")
    return plan_study(StudyRequest(str(out / "space.yaml"), out=str(out)))[0]


def test_the_finished_trial_is_reused_and_its_model_gives_its_score(study):
    (trial,) = study.having("done")
    model, (sample,) = (
        uk.load(trial.folder / "model.safetensors"),
        samples(trial.settings, study.out),
    )
    scored = score_scan(lambda s: [model.reconstruct(s.y, s.physics)], sample)
    assert scored.psnr == pytest.approx(trial.record.psnr, abs=1e-2)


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
    assert main(["report", "--out", str(study.out)]) == 0
    (trial,) = study.having("done")
    stored = json.loads((trial.folder / "result.json").read_text())
    assert float(results(study.folder)[trial.id]["psnr"]) == pytest.approx(stored["psnr"])
    assert (study.folder / "released_slices.png").is_file()
