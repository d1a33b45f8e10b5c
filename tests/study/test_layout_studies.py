"""A study on small data sets in the layouts of Walnut-CBCT and Calgary-Campinas."""

import numpy as np
import pytest

import unrollkit as uk
from tests.data.layouts import write_calgary, write_walnuts
from tests.data.writers import write_dicom_series
from tests.study.running import results, run
from unrollkit.cli import main

SPACE = """
name: layouts
preset: smoke-cbct
set: {steps: 10, unroll_depth: 1, data.centre_radius: 2, data.rates: 5}
references: []
grid:
  - {data.path: walnuts, method: [unrolled, fdk]}
  - {data.path: dicom, method: least_squares}
  - {data.path: calgary, method: [unrolled, rss], modality: mri}
"""


@pytest.mark.slow
def test_a_study_runs_on_each_and_its_model_reconstructs_from_mlflow(tmp_path, monkeypatch):
    write_walnuts(tmp_path / "walnuts", 3)
    write_calgary(tmp_path / "calgary", 3)
    for index in range(3):
        patient = np.full((8, 14, 16), -1000, np.int16)
        patient[2:7, 3 + index : 11, 4:12] = 40
        write_dicom_series(tmp_path / "dicom" / f"series{index}", patient)
    (tmp_path / "layouts.yaml").write_text(SPACE)
    run(tmp_path, "study", "layouts.yaml")
    rows = results(tmp_path / "runs" / "layouts").values()
    rows = {(row["method"], bool(row["psnr_R5"])): row for row in rows}
    assert float(rows["unrolled", False]["psnr"]) > float(rows["fdk", False]["psnr"])
    assert float(rows["unrolled", True]["psnr"]) > float(rows["rss", True]["psnr"])
    assert float(rows["least_squares", False]["psnr"]) > 20

    monkeypatch.chdir(tmp_path)
    model = f"runs:/{rows['unrolled', False]['mlflow_run_id']}"
    words = ["walnuts/Walnut1", "--views", "12", "--model", model, "--out", "nut.tif"]
    assert main(["reconstruct", *words]) == 0
    truth = uk.read_scan("walnuts/Walnut1", views=2).target[0, 0].numpy()
    assert np.linalg.norm(uk.read_volume("nut.tif") - truth) < 0.4 * np.linalg.norm(truth)
