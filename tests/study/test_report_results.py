"""From a study's folder to `results.csv` and `scores.csv`."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import store_results

from tests.study.report_studies import MIB, StudyBuilder
from tests.study.report_texts import markdown_table, opening, results, written
from unrollkit.errors import UnrollkitError
from unrollkit.study.report.build import markdown
from unrollkit.study.report.csv import results_frame, scan_table
from unrollkit.study.report.results import load_results, pareto_front
from unrollkit.study.report.sentences import answers


@pytest.fixture
def builder(tmp_path: Path) -> StudyBuilder:
    return StudyBuilder(tmp_path)


def test_front_agrees_with_its_definition() -> None:
    rng = np.random.default_rng(0)
    for _ in range(50):
        points = [(float(m), float(p)) for m, p in rng.integers(0, 6, (12, 2))]
        unbeaten = {
            i
            for i, (m, p) in enumerate(points)
            if not any(n <= m and q >= p and (n, q) != (m, p) for n, q in points)
        }
        rows = pd.DataFrame([*points, (0, np.nan)], columns=["peak_memory_bytes", "val_psnr"])
        assert set(pareto_front(rows)) == unbeaten


def test_front_follows_validation_and_leaves_out_pruned_and_over_budget(builder) -> None:
    builder.add({"unroll_depth": 1}, 30, 10, val_psnr=28)
    builder.add({"unroll_depth": 2}, 39, 20, val_psnr=27)
    builder.add({"unroll_depth": 3}, 29, 30, val_psnr=29)
    builder.add({"unroll_depth": 4}, 40, 5, {"status": "pruned"})
    builder.add({"unroll_depth": 5}, 40, 99)
    folder = builder.write("search", ("unroll_depth",), budget_bytes=50 * MIB)
    rows = results(folder)
    assert [row["unroll_depth"] for row in rows if row["on_front"] == "true"] == ["1", "3"]
    assert (rows[3]["status"], rows[3]["psnr"]) == ("pruned", "")
    assert "K=3” has the best validation PSNR within 50.0 MiB, and scores 29" in opening(folder)[0]


def test_csv_columns_and_empty_cells(builder) -> None:
    metrics = {"parameters": 7, "psnr_100_views": 31.5, "psnr_30_views": 28.5}
    builder.add({"lr": 0.001}, 30.123456789, 10, {"mlflow_run_id": "abc"}, metrics=metrics)
    builder.add({"method": "fdk"}, -3.5)
    builder.add({"lr": 0.002}, entry={"status": "done", "forecast_memory_bytes": 5})
    trained, fdk, unfinished = results(builder.write(axes=("patch", "lr")))
    assert ",".join(trained).startswith(
        "trial_id,status,method,dims,patch,unroll_depth,approximation,seed,psnr,ssim,val_psnr,"
        "peak_memory_bytes,memory_kind,forecast_memory_bytes,seconds_per_step,mlflow_run_id,"
        "lr,psnr_30_views,psnr_100_views,"
    )
    assert list(trained)[-2:] == ["protocol", "reason"]
    assert (trained["psnr"], trained["peak_memory_bytes"]) == ("30.123456789", "10485760")
    assert (trained["approximation"], trained["mlflow_run_id"]) == ("false", "abc")
    assert fdk["psnr"] == "-3.5"
    assert {fdk[key] for key in ("dims", "patch", "seed", "lr", "approximation")} == {""}
    assert (unfinished["status"], unfinished["psnr"]) == ("unfinished", "")
    assert (unfinished["forecast_memory_bytes"], unfinished["peak_memory_bytes"]) == ("5", "")


def test_scores_csv_has_each_scan_of_each_finished_trial(builder) -> None:
    done = builder.add({}, volumes=(30, 32.5), external=(20,)).name
    builder.add({"seed": 1}, entry={"status": "pruned"}, volumes=(1, 2), external=(3,))
    builder.add({"method": "tv"}, 29)
    assert written(builder.write(), scan_table).read_text().splitlines() == [
        "trial_id,volume,sampling,psnr,ssim,split",
        *(f"{done},v0,20_views,29,0.5,test", f"{done},v0,30_views,31,0.5,test"),
        *(f"{done},v1,20_views,31.5,0.5,test", f"{done},v1,30_views,33.5,0.5,test"),
        *(f"{done},e0,20_views,19,0.5,external", f"{done},e0,30_views,21,0.5,external"),
    ]


def test_the_frame_is_results_csv_with_types_and_no_apostrophes(builder) -> None:
    builder.add({"lr": 0.5, "data.views": [8]}, 30, 20, {"label": "+ more"}, metrics={"n": 7})
    builder.add({"method": "tv"}, 29.5, entry={"trial_id": "0012e3"})
    folder = builder.write(axes=("lr", "data.views"))
    frame = results_frame(folder)
    read = pd.read_csv(written(folder), dtype=frame.dtypes.to_dict())
    assert (frame.label[0], read.label[0], frame.trial_id[1]) == ("+ more", "'+ more", "0012e3")
    pd.testing.assert_frame_equal(frame.drop(columns="label"), read.drop(columns="label"))
    columns = ["seed", "n", "psnr", "lr", "approximation", "on_front", "data.views"]
    assert [str(dtype) for dtype in frame.dtypes[columns]] == [
        "Int64", "Int64", "float64", "float64", "boolean", "boolean", "string",
    ]  # fmt: skip


def test_a_damaged_result_is_unfinished_and_hides_no_other(builder) -> None:
    builder.add({}, 30, 20)
    (builder.add({"seed": 1}, 31, 20) / "result.json").write_text("{")
    good, damaged = results(builder.write())
    assert (good["status"], damaged["status"]) == ("done", "unfinished")
    assert "result.json is damaged" in damaged["reason"]


def test_a_trial_that_is_tried_again_is_unfinished(builder) -> None:
    builder.add({}, entry={"status": "running"}, status="failed", reason="An earlier attempt.")
    (row,) = results(builder.write())
    assert (row["status"], row["reason"]) == ("unfinished", "")


def test_a_wrong_folder_or_file_is_named(builder) -> None:
    folder = builder.write()
    with pytest.raises(UnrollkitError, match="lists no trial"):
        markdown_table(folder)
    with pytest.raises(UnrollkitError, match="Studies in it: .*study"):
        markdown_table(builder.out)
    (folder / "study.json").write_text(json.dumps({"format_version": 99}))
    with pytest.raises(UnrollkitError, match="format version 99"):
        markdown_table(folder)
    (folder / "study.json").write_text("[]")
    with pytest.raises(UnrollkitError, match="study.json is damaged"):
        markdown_table(folder)


@pytest.mark.parametrize("version", ["v1", "v2", "v2-radial"])
def test_released_folders_have_a_report(version) -> None:
    folder = Path(__file__).parents[1] / "released" / version / "released"
    frame = results_frame(folder)
    (done,) = frame[frame.status == "done"].itertuples()
    stored = json.loads((folder.parent / "trials" / done.trial_id / "result.json").read_text())
    assert (done.psnr, done.equal) == (stored["psnr"], "steps")
    assert f"{stored['psnr']:.2f} dB on the test volumes" in opening(folder)[0]


def test_a_stored_study_gives_the_report_of_its_folder(builder, monkeypatch) -> None:
    for seed in range(3):
        scores = {"volumes": (30 + seed / 7, 32), "start": (25, 26), "external": (20, 21 + seed)}
        builder.add({"seed": seed}, mib=20, entry={"label": "12e3"}, notes=["a,\nb"], **scores)
    builder.add({"patch": "full"}, status="out_of_memory")
    builder.add({"method": "tv"}, volumes=(29, 30), external=(19, 20))
    command = ["unrollkit", "study", "space.yaml", "--external", "/data/scans", "--out", ".."]
    folder = builder.write(command=command)
    monkeypatch.setattr(store_results, "RESULTS", builder.out)
    monkeypatch.setattr(store_results, "_git", lambda *words: f"hash of {words[-1]}")
    with pytest.raises(SystemExit, match="did not run at HEAD"):
        store_results.store(folder, None, untimed=False)
    store_results.store(folder, "v1", untimed=False)
    stored, live = store_results.read(builder.out / "study.csv"), load_results(folder)
    assert (markdown(stored), answers(stored)) == (markdown(live), answers(live))
    assert set(stored.trials.commit) == {"hash of v1"}
    assert stored.study["command"] == ["unrollkit", "study", "study", "--external", "scans"]


def test_the_report_loads_nothing_heavy() -> None:
    code = (
        "import sys, unrollkit.study.report.build;"
        "print({'torch', 'ray', 'mlflow', 'optuna', 'matplotlib.pyplot'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
