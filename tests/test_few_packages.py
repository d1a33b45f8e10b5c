"""The method itself needs no file format's library and nothing of the study."""

import subprocess
import sys

import pytest

from tests.tiny import TINY

ABSENT = (
    "imagecodecs nibabel nrrd SimpleITK pydicom pymatreader finufft psutil pyarrow ruamel "
    "cloudpickle pynvml tabulate ray mlflow optuna astra"
)

PROGRAM = f"""
import sys

sys.modules.update(dict.fromkeys({ABSENT.split()}))  # Importing one of them now fails.

import numpy as np
import torch

import unrollkit as uk
from unrollkit.cli import main
from unrollkit.data.simulate import scanner

small = {TINY} | {{"steps": 1}}
volumes = list(np.random.default_rng(0).random((3, 8, 16, 16), np.float32))
run = uk.train("smoke-cbct", **small)
assert np.isfinite(uk.train("smoke-mri", **small).psnr)

ct = scanner((8, 16, 16), (12, 24), 6)
y = ct.A(torch.from_numpy(volumes[0])[None, None])
assert np.isfinite(uk.train("smoke-cbct", physics=ct, volumes=volumes, **small).psnr)
for model in (uk.load(run.model_path), "auto"):
    assert np.isfinite(uk.reconstruct(uk.Scan(y, ct), model).x.numpy()).all()

flags = ["--set", "patch=8x8x8", "--set", "data.views=[6]", "--set", "optimiser=adam"]
assert main(["plan", "--preset", "smoke-cbct", "--budget", "1GB", *flags]) == 0
assert main(["doctor"]) == 0
"""


@pytest.mark.slow
def test_training_and_reconstruction_need_few_packages(tmp_path):
    command = [sys.executable, "-c", PROGRAM]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
