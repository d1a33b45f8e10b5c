"""Nothing but a test scan's score may depend on its ground truth."""

import numpy as np
import pytest

from tests.tiny import RECIPE, samples, tiny
from unrollkit.data.catalog import catalog
from unrollkit.data.sample import Sample
from unrollkit.training import trial
from unrollkit.training.evaluate import Scorer, score_scan
from unrollkit.training.record import MODEL_FILE, SLICES_FILE

CELLS = {
    "unrolled": ("cbct", RECIPE | {"validate_every": 2}),
    "approximated": ("mri", {"approximation": True}),
    "postprocess": ("mri", RECIPE | {"method": "postprocess"}),
    "tv": ("cbct", {"method": "tv"}),
}


def outcome(settings, out, falsify):
    """All that a trial computes and chooses, with the test's ground truth as it is or falsified."""
    for path in samples(settings, out)[0].ensure("scans")[0].glob("*.npy"):
        if falsify and path.stem.endswith(("target", "reference")):
            np.save(path, np.full_like(np.load(path), 0.01))
    record = trial.run_trial(settings, catalog(settings), out, device="cpu")
    assert record.status == "done", record.reason
    folder = out / "trials" / record.trial_id
    chosen = {k: v for k, v in record.metrics.items() if k.startswith(("tuned", "second"))}
    slices = np.load(folder / SLICES_FILE)
    passes = settings.trains and b'passes\\": 2' in (folder / MODEL_FILE).read_bytes()
    estimate = [slices[f"estimate_{axis}"].tolist() for axis in range(3)]
    return record.psnr, (estimate, chosen, passes, record.val_psnr, record.curve)


def reads_the_truth(cell, folder):
    settings = tiny(CELLS[cell][0], **CELLS[cell][1])
    (score, true), (other, false) = (outcome(settings, folder / str(n), n) for n in (0, 1))
    assert score != other
    return true != false


@pytest.mark.parametrize("cell", CELLS)
def test_reconstruction_and_choices_never_read_test_ground_truth(cell, tmp_path):
    assert not reads_the_truth(cell, tmp_path)


def leak_into_the_context(monkeypatch):
    read = Sample.read

    def leaky(self, name, box=None):
        value = read(self, name, box)
        return value.lerp(read(self, "target", box), 0.01) if name == "start" else value

    monkeypatch.setattr(Sample, "read", leaky)


def leak_into_the_scale(monkeypatch):
    monkeypatch.setattr(Sample, "scale", property(lambda self: float(self.read("target").max())))


def choose_on_the_test_scans(monkeypatch):
    def leaky(self, name, method, validation):
        (sample,) = validation
        return score_scan(method, samples(sample.settings, sample.spec.cache.parent)[0]).psnr

    monkeypatch.setattr(Scorer, "mean_psnr", leaky)


@pytest.mark.parametrize(
    "cell, leak",
    [
        ("unrolled", leak_into_the_context),
        ("postprocess", leak_into_the_scale),
        ("tv", choose_on_the_test_scans),
    ],
)
def test_that_check_finds_a_leak(cell, leak, tmp_path, monkeypatch):
    leak(monkeypatch)
    assert reads_the_truth(cell, tmp_path)
