"""Folders that are sent to someone else."""

import shutil
import subprocess
import sys

import pytest

import unrollkit as uk
from tests.study.report_studies import StudyBuilder, write_slices
from unrollkit.cli import main
from unrollkit.study.report.words import cut, without_folders


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture(scope="module")
def reported(tmp_path_factory):
    builder = StudyBuilder(tmp_path_factory.mktemp("reported"))
    data, scores = {"data_path": "/home/jo ann/secret/heads"}, {"volumes": (30, 31)}
    note = "/home/jo ann/secret/heads/a.nii: 3 dead pixels."
    own = {"network.options.table": "/home/jo ann/secret/table.npy"}
    write_slices(
        builder.add({}, None, 20, data, notes=[note], extra=own, external=[9], **scores), 1
    )
    builder.add({"seed": 1}, entry=data, status="failed", reason="No file '/home/secret/x.py'.")
    command = [
        "unrollkit",
        "study",
        "space.yaml",
        "--data",
        data["data_path"],
        "--set",
        "a=/secret/b",
    ]
    assert main(["report", str(builder.write(axes=("data.path",), command=command))]) == 0
    return builder.out


def test_no_file_of_the_report_holds_an_absolute_path(reported):
    files = contents(reported / "study")
    assert b"/home/jo ann" in files.pop("study.json")
    assert [name for name, content in files.items() if b"secret" in content] == []
    for words in ("…/a.nii: 3 dead", "…/x.py", "…/heads", "…/table.npy"):
        assert words in files["report.html"].decode()


@pytest.mark.parametrize(
    "lost", ["trials", "trials/*/result.json", "trials/*/slices.npz", "scores"]
)
def test_a_report_is_never_replaced_by_an_emptier_one(reported, tmp_path, capsys, lost):
    out = shutil.copytree(reported, tmp_path / "sent")
    for path in out.glob(lost):
        path.rename(path.with_name("gone"))
    for path in out.glob("trials/*/result.json") if lost == "scores" else ():
        path.write_text(path.read_text().replace('"key"', '"another key"'))
    assert main(["report", "--out", str(out)]) == 2
    assert "so it is left as it is" in capsys.readouterr().err
    assert contents(out / "study") == contents(reported / "study")
    if lost == "trials":
        with pytest.raises(uk.UnrollkitError, match="copy the folder `trials`"):
            uk.report(out / "study")


def test_no_module_in_the_working_folder_is_run(reported, tmp_path):
    out = shutil.copytree(reported, tmp_path / "sent")
    for name in ("pandas", "jinja2", "argparse"):
        (out / f"{name}.py").write_text("raise SystemExit('it ran')")
    subprocess.run([sys.executable, "-m", "unrollkit", "report", "--out", "."], cwd=out, check=True)


def test_text_that_is_no_path_stays_and_a_cut_is_marked():
    for text in (
        "1.9/L and 3 mm/s",
        "a / b",
        "http://host:5000/x",
        "runs:/abc",
        "code/net.py:make",
    ):
        assert without_folders(text) == text
    assert without_folders("from /a/b.nii to /c d/e.nii") == "from …/b.nii to …/e.nii"
    assert without_folders("sqlite:////home/me/mlflow.db") == "sqlite://…/mlflow.db"
    assert (cut("x" * 20, 20), cut("x" * 21, 20)) == ("x" * 20, "x" * 12 + " … [cut]")
