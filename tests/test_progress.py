"""Slow reading and writing show their progress in `unrollkit reconstruct`."""

import re

import nibabel
import numpy as np
import pytest
import tifffile

from unrollkit import progress
from unrollkit.cli import main


@pytest.mark.parametrize("quiet_seconds", [0, 1000])
def test_only_slow_stages_show_the_time_left(quiet_seconds, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", quiet_seconds)
    for index in range(12):
        view = np.pad(np.random.default_rng(index).uniform(1, 1.1, (8, 8)), 8)
        tifffile.imwrite(tmp_path / f"view{index:02}.tif", view.astype("f4"))
    (tmp_path / "scan.yaml").write_text(
        "{projections: view*.tif, values: line_integrals, angles: {step: 30}, pixel_size: 1,"
        " source_to_axis: 100, source_to_detector: 200}"
    )
    out = tmp_path / "x.nii.gz"
    assert main(["reconstruct", str(tmp_path / "scan.yaml"), "--method=fdk", f"--out={out}"]) == 0
    shown = set(re.findall(r"^(.+): \d+/\d+, \d+ s left$", capsys.readouterr().err, re.MULTILINE))
    assert shown == (set() if quiet_seconds else {"Reading views", "Repairing views", "Writing"})
    assert out.read_bytes()[:2] == b"\x1f\x8b" and nibabel.load(out).get_fdata().max() > 0
