"""The GPU's part of `unrollkit doctor`, with the CPU in its place."""

import re

import torch

from unrollkit.cli import doctor
from unrollkit.errors import UnrollkitError


def test_one_failing_back_end_does_not_hide_the_other(monkeypatch, capsys):
    def check(device, backend):
        if backend == "astra":
            raise UnrollkitError("it did not load")
        return {"volume_forward": 2e-7}

    times = doctor._times
    monkeypatch.setattr(doctor, "choose_device", lambda: "cuda")
    monkeypatch.setattr(doctor, "device_name", lambda device: "A100")
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(doctor, "check_gpu_projector", check)
    monkeypatch.setattr(doctor, "_TIMED_SIDE", 16)
    monkeypatch.setattr(doctor, "_times", lambda backend, _: times(backend, "cpu"))
    monkeypatch.setattr(doctor, "_forecast_and_step", str)
    assert doctor.run() == 0
    out = capsys.readouterr().out
    assert "astra FAILED: it did not load" in out and "With astra" not in out
    assert re.search(r"triton is within 2.0e-07 .* ms on 16³ voxels, and .* ms on a box", out)
    assert "With triton: {'operator.backend': 'triton'}" in out
    monkeypatch.setattr(doctor, "installed", lambda backend: backend == "astra")
    assert doctor.run() == 1
    assert "triton is not installed" in capsys.readouterr().out
