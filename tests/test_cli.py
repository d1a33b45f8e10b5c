import json
import subprocess
import sys

import nibabel
import numpy as np
import pytest

import unrollkit as uk
from tests.data.layouts import write_calgary, write_walnuts
from tests.tiny import TINY
from unrollkit.cli import main
from unrollkit.settings.resolve import parse_bytes, resolve
from unrollkit.study.tracking.store import connect, find_experiment

SMALL = [word for key, value in TINY.items() for word in ("--set", f"{key}={json.dumps(value)}")]


def test_help_bad_settings_and_the_import_load_nothing_heavy():
    code = (
        "import sys, unrollkit; from unrollkit.cli import main\n"
        "assert main(['train', '--set', 'patch=8x99x99']) == 2\n"
        "print(sorted({'torch', 'ray', 'mlflow', 'optuna'} & sys.modules.keys()))"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout.strip() == "[]" and "up to 64x64x64" in done.stderr


def test_every_public_name_exists():
    assert all(callable(getattr(uk, name)) for name in uk.__all__)


@pytest.mark.parametrize(
    "words, message",
    [
        (["--set", "unrol_depth=2"], "Did you mean unroll_depth?"),
        (["--set", "network.depth=2"], "network.channels, network.blocks"),
        (["--set", "precision=fp16"], "'auto', 'fp32' or 'bf16'"),
        (["--set", "patch=32"], "8x32x32"),
        (["--set", "steps"], "KEY=VALUE"),
        (["--set", "lr=nan"], "finite"),
        (["--set", "step_size=2.5"], "under 2"),
        (["--set", "method=rss"], "method=fdk"),
        (["--set", "network.weights=none.pth", "--preset", "paper-cbct"], "no file"),
        (["--preset", "demo"], "demo-cbct, demo-mri"),
        (["--data", "no such folder"], "no such folder"),
    ],
)
def test_bad_input_gets_one_message(words, message, capsys, tmp_path):
    assert main(["train", "--out", str(tmp_path / "out"), *words]) == 2
    error = capsys.readouterr().err
    assert message in error and error.count("\n") == 1 and not (tmp_path / "out").exists()


def test_spellings_of_patches_and_sizes():
    for spelling in ("8×32×32", "8X32X32", " 8 x 32 x 32", [8, 32, 32]):
        assert resolve("demo-cbct", {"patch": spelling}).patch == "8x32x32"
    assert (parse_bytes("24GB"), parse_bytes("1.5 gib")) == (24 * 10**9, 3 * 2**29)
    with pytest.raises(uk.UnrollkitError, match="unit"):
        parse_bytes("24")


def test_plan_forecasts_what_train_measures(capsys, tmp_path):
    assert main(["plan", "--preset", "smoke-cbct", "--json", "--budget", "1GB", *SMALL]) == 0
    plan = json.loads(capsys.readouterr().out)
    assert "--set patch=8x16x16" in plan["fits"][0]["flags"]
    assert main(["train", "--preset", "smoke-cbct", "--out", str(tmp_path), *SMALL]) == 0
    (result,) = (json.loads(path.read_text()) for path in tmp_path.glob("trials/*/result.json"))
    assert f"{result['psnr']:.2f} dB" in capsys.readouterr().out
    assert plan["forecast_memory_bytes"] == pytest.approx(result["peak_memory_bytes"], rel=0.05)
    assert plan["parameters"] == result["metrics"]["parameters"]


def test_reconstruct_writes_the_datas_units_and_keeps_existing_files(tmp_path, capsys):
    write_walnuts(tmp_path / "nuts", 1)
    write_calgary(tmp_path / "heads", 1)
    walnut, head = tmp_path / "nuts" / "Walnut1", next((tmp_path / "heads").rglob("*.h5"))
    model = uk.train("smoke-cbct", out=tmp_path, **TINY).model_path
    scan = uk.read_scan(walnut)
    truth = scan.target[0, 0].numpy()
    ways = (
        ["--method", "fdk"],
        ["--method", "tv", "--tv-iterations", "10"],
        ["--model", str(model)],
    )
    for index, how in enumerate(ways):
        out = tmp_path / f"{index}.nii.gz"
        words = ["reconstruct", str(walnut), "--views", "30", "--out", str(out), *how]
        assert main(words) == 0
        assert np.linalg.norm(uk.read_volume(out) - truth) < 0.35 * np.linalg.norm(truth)
        assert nibabel.load(out).header.get_zooms() == pytest.approx(scan.voxel_size[::-1])
        assert (tmp_path / f"{index}.png").is_file()
    before = out.read_bytes()
    assert main(words) == 2 and out.read_bytes() == before
    assert "--overwrite" in capsys.readouterr().err
    words = ["reconstruct", str(head), "--out", str(tmp_path / "head.npy")]
    assert main([*words, "--model", str(model)]) == main([*words, "--method", "fdk"]) == 2
    assert "trained for cone-beam CT" in capsys.readouterr().err
    assert main([*words, "--method", "rss"]) == 0
    np.testing.assert_allclose(
        np.load(tmp_path / "head.npy"), uk.read_scan(head).target[0, 0], 1e-4
    )


def test_inspect_says_what_it_read_and_draws_it(tmp_path, capsys):
    np.save(tmp_path / "v.npy", np.random.default_rng(0).random((5, 6, 7)))
    assert main(["inspect", str(tmp_path / "v.npy"), "--out", str(tmp_path / "v.png")]) == 0
    assert "volume" in capsys.readouterr().out and (tmp_path / "v.png").is_file()


def test_doctor(capsys):
    assert main(["doctor"]) == 0
    assert "projector adjoint" in capsys.readouterr().out


@pytest.mark.slow
def test_the_picture_studies(tmp_path, monkeypatch):
    from unrollkit.study.report import scaling as _scaling_study

    monkeypatch.setattr(_scaling_study, "_SIZES", (16, 32, 2048))
    for name in ("approximation", "scaling", "approximation"):
        assert main(["study", name, "--preset", "smoke-mri", "--out", str(tmp_path), *SMALL]) == 0
        assert (tmp_path / f"{name}-smoke-mri" / f"{name}.png").stat().st_size > 10_000
    client = connect(tmp_path, None)
    runs = client.search_runs([find_experiment(client, tmp_path)])
    assert sorted(run.data.tags["study"] for run in runs) == ["approximation", "scaling"]
    for run in runs:
        files = [file.path for file in client.list_artifacts(run.info.run_id)]
        assert run.info.status == "FINISHED" and f"{run.data.tags['study']}.png" in files
    rows = (
        (tmp_path / "scaling-smoke-mri" / "results.csv").read_text("utf-8-sig").lower().split("\n")
    )
    assert [row.split(",")[-1].strip() for row in rows[1:7]] == ["false", "false", "true"] * 2
