"""A study mixes no versions of the code unasked, and loses nobody's files."""

import json
import shutil
from pathlib import Path

import pytest

from tests.study.running import results
from unrollkit.cli import main
from unrollkit.files import code_version
from unrollkit.study import run
from unrollkit.training.checkpoint import remove_checkpoints
from unrollkit.training.trial import run_trial

RELEASED = Path(__file__).parents[1] / "released" / "v2"


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def out(tmp_path):
    """A study of an earlier release, with one trial done and one interrupted."""
    return shutil.copytree(RELEASED, tmp_path / "out")


@pytest.fixture
def study(out, monkeypatch, capsys):
    """Runs that study with its trials in this process, and returns the status and the output."""

    def run_trials(study, *_):
        study.clear()
        for trial in study.queued():
            trial.end(run_trial(trial.settings, trial.catalog, out, device="cpu", key=trial.id))
        return 1

    def command(*flags):
        status = main(["study", str(out / "space.yaml"), "--out", str(out), *flags])
        return status, "".join(capsys.readouterr())

    monkeypatch.setattr(run, "_run_trials", run_trials)
    return command


def test_an_earlier_study_goes_on_only_when_asked_to_mix(out, study):
    before = contents(out)
    status, said = study()
    assert status == 2 and "--mix-versions" in said and "--rerun" in said
    assert "will not start" in study("--dry-run")[1] and contents(out) == before

    (model,) = out.glob("trials/*/model.safetensors")
    assert study("--mix-versions")[0] == 0 and model.read_bytes() == before[model]
    assert {row["status"] for row in results(out / "released").values()} == {"done"}
    assert study("--dry-run")[1].count("will not start") == 0, "the study remembers"


def test_a_checkpoint_of_another_version_counts_too(out, study):
    shutil.rmtree(next(out.glob("trials/*/model.safetensors")).parent)
    assert study()[0] == 2
    assert "will not start" not in study("--dry-run", "--rerun")[1]
    for checkpoint in out.glob("trials/*/checkpoint.pt"):
        checkpoint.with_name("checkpoint.code.json").write_text(json.dumps(code_version()))
    assert "will not start" not in study("--dry-run")[1]


def test_a_report_is_refused_once_another_study_has_renewed_some_of_its_trials(out, capsys):
    (done,) = out.glob("trials/*/result.json")
    (waiting,) = out.glob("trials/*/checkpoint.pt")
    renewed = json.loads(done.read_text()) | {"versions": {"code": code_version()}}
    waiting.with_name("result.json").write_text(json.dumps(renewed))
    assert main(["report", "released", "--out", str(out)]) == 2
    assert "--mix-versions" in capsys.readouterr().err


def test_the_report_is_kept_when_its_trials_are_gone(out, study, monkeypatch):
    (out / "released" / "results.csv").write_text("the only copy")
    shutil.rmtree(out / "trials")
    monkeypatch.setattr(run, "_run_trials", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        study()
    assert (out / "released/earlier/1/results.csv").read_text() == "the only copy"


@pytest.mark.parametrize("words", [["patch_size"], ["patch_size", "--dry-run"], ["scaling"]])
def test_a_users_folder_of_the_studys_name_is_refused(tmp_path, capsys, words):
    (tmp_path / words[0] / "figures").mkdir(parents=True)
    (tmp_path / words[0] / "figures" / "mine.png").write_text("mine")
    before = contents(tmp_path)
    assert main(["study", *words, "--out", str(tmp_path)]) == 2
    assert "files that it did not make, such as figures" in capsys.readouterr().err
    assert {path: text for path, text in contents(tmp_path).items() if path in before} == before
    assert [path.name for path in (tmp_path / words[0]).iterdir()] == ["figures"]


def test_a_users_copy_of_a_checkpoint_outlasts_the_trial(tmp_path):
    for name in ("checkpoint.pt", "checkpoint.scores.json", "checkpoint.step900.pt"):
        (tmp_path / name).touch()
    remove_checkpoints(tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["checkpoint.step900.pt"]
