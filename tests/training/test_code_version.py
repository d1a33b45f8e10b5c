"""What was computed by other code is not taken for this code's."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import unrollkit as uk
from tests.tiny import TINY, tiny
from unrollkit import files
from unrollkit.data.catalog import catalog
from unrollkit.errors import Interrupted
from unrollkit.training.checkpoint import load_checkpoint
from unrollkit.training.trial import run_trial


@pytest.fixture
def edit(tmp_path, monkeypatch):
    """Appends to a file in a copy of the source, which the digests then read."""
    ignore = shutil.ignore_patterns("__pycache__", "*.safetensors")
    package = shutil.copytree(Path(uk.__file__).parent, tmp_path / "package", ignore=ignore)
    monkeypatch.setattr(files, "_PACKAGE", package)

    def forget():
        for version in (files.code_version, files.preparation_version):
            version.cache_clear()

    def append(name, text):
        (package / name).write_text(f"{(package / name).read_text()}\n{text}\n")
        forget()

    yield append
    forget()


def test_only_the_code_that_computes_numbers_counts(edit):
    for name, text, changes in [
        ("cli/parser.py", "WIDTH = 80", [False, False]),
        ("study/report/build.py", "WIDTH = 80", [False, False]),
        ("training/step.py", "CLIP = 2", [False, True]),
        ("reconstruct/starts.py", "STEPS = 2", [True, True]),
        ("operators/solvers.py", "STEPS = 2", [True, True]),
    ]:
        before = files.preparation_version(), files.code_version()
        edit(name, text)
        after = files.preparation_version(), files.code_version()
        assert [a != b for a, b in zip(before, after, strict=True)] == changes, name


def test_a_cache_of_other_code_is_not_used(edit, tmp_path):
    def psnr():
        shutil.rmtree(tmp_path / "trials", ignore_errors=True)
        return uk.train("smoke-cbct", out=tmp_path, **TINY).psnr

    right = psnr()
    for path in [*tmp_path.glob("cache/start/*/*.npy"), *tmp_path.glob("cache/residual/*/*.npy")]:
        np.save(path, np.load(path) / 2)
    assert psnr() != right
    edit("reconstruct/starts.py", "STEPS = 2")
    assert psnr() == right


def test_a_trial_that_resumes_under_other_code_names_both(edit, tmp_path):
    settings, first = tiny(), files.code_version()

    def run(stops):
        polls = iter(stops)
        stop = lambda: next(polls, False)  # noqa: E731
        return run_trial(settings, catalog(settings), tmp_path, device="cpu", should_stop=stop)

    with pytest.raises(Interrupted):
        run([False, True])
    (folder,), notes = tmp_path.glob("trials/*"), []
    assert load_checkpoint(folder, notes)["code"] == first and not notes
    edit("training/step.py", "CLIP = 2")
    with pytest.raises(Interrupted):
        run([False, True])
    record = run([])
    assert record.versions["code"] == f"{first}+{files.code_version()}" and record.from_other_code
    assert any("another version" in note for note in record.notes)


def test_the_lists_of_code_that_counts_name_files_that_exist():
    listed = files._PREPARES + files._TRAINS + files._NO_NUMBERS
    assert [name for name in listed if not (files._PACKAGE / name).exists()] == []
