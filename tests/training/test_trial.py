import itertools

import pytest
import torch

import unrollkit as uk
from tests.tiny import TINY, samples, tiny
from unrollkit.data.catalog import catalog
from unrollkit.data.sample import Sample
from unrollkit.errors import Interrupted
from unrollkit.models.denoiser import Denoiser
from unrollkit.models.inference import passes
from unrollkit.training import device as _device
from unrollkit.training.evaluate import score_scan
from unrollkit.training.forecast import BlankScan
from unrollkit.training.methods import network_method
from unrollkit.training.record import Record, trial_id
from unrollkit.training.step import Trainer, learning_rate
from unrollkit.training.trial import run_trial


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    return tmp_path_factory.mktemp("runs")


def trial(settings, out, stop_after=None):
    polls = itertools.count()
    return run_trial(
        settings,
        catalog(settings),
        out,
        device="cpu",
        should_stop=lambda: next(polls) == stop_after,
    )


@pytest.mark.parametrize("modality", ["cbct", "mri"])
def test_each_of_the_four_axes_changes_the_result(out, modality):
    cells = [
        {},
        {"patch": "8x16x16"},
        {"unroll_depth": 1},
        {"patch": "8x8"},
        {"approximation": True},
    ]
    records = [trial(tiny(modality, **cell), out) for cell in cells]
    assert {record.status for record in records} == {"done"}
    assert len({record.psnr for record in records}) == len(cells)
    assert (
        records[1].peak_memory_bytes > records[0].peak_memory_bytes > records[2].peak_memory_bytes
    )
    assert 0 < records[4].metrics["fit_error_volume"] < 1
    for record in records:
        assert record.memory_kind == "cpu_tensors"
        assert record.forecast_memory_bytes == pytest.approx(record.peak_memory_bytes, rel=0.05)


def test_training_improves_on_the_untrained_network(out):
    settings = tiny(start="fdk", method="postprocess", steps=60, lr=1e-2)
    untrained = score_scan(network_method(Denoiser(settings, 1)), samples(settings, out)[0])
    assert trial(settings, out).psnr > untrained.psnr + 0.5


def test_one_reconstruction_scores_the_same_through_2d_and_3d(out):
    # An untrained network is the identity, so both paths compute plain gradient descent.
    scores = []
    for patch in ("8x8", "4x8x8"):
        settings = tiny(patch=patch, **{"inference.passes": 1})
        scores.append(score_scan(network_method(Denoiser(settings, 1)), samples(settings, out)[0]))
    assert (scores[0].psnr, scores[0].ssim) == pytest.approx((scores[1].psnr, scores[1].ssim))


def test_reconstruction_never_reads_the_ground_truth(tmp_path):
    settings = tiny(approximation=True)
    (sample,) = samples(settings, tmp_path)
    denoiser = Denoiser(settings, 1)
    *_, before = passes(denoiser, sample.problem())
    (sample.ensure("scans")[0] / "target.npy").unlink()
    *_, after = passes(denoiser, samples(settings, tmp_path)[0].problem())
    assert torch.equal(before, after)


@pytest.mark.parametrize("damage", [None, "truncate", "flip"])
def test_a_resumed_trial_equals_an_uninterrupted_one(out, tmp_path, damage):
    settings = tiny(steps=7, save_interval=0)
    whole = trial(settings, out)
    with pytest.raises(Interrupted):
        trial(settings, tmp_path, stop_after=4)
    folder = tmp_path / "trials" / whole.trial_id
    assert Record.load(folder) is None
    content = bytearray((folder / "checkpoint.pt").read_bytes())
    if damage == "flip":
        content[len(content) // 2 : len(content) // 2 + 400] = bytes(range(200)) * 2
    (folder / "checkpoint.pt").write_bytes(content[:1000] if damage == "truncate" else content)
    # Three steps and two scans are left: a run from the start would be stopped.
    resumed = trial(settings, tmp_path, stop_after=5)
    assert (resumed.psnr, resumed.curve) == (whole.psnr, whole.curve)
    assert bool(resumed.notes) == bool(damage)
    assert not list(folder.glob("checkpoint*"))


def test_a_non_finite_loss_fails_the_trial(out):
    record = trial(tiny(lr=1e30), out)
    assert (record.status, record.psnr) == ("failed", None)
    assert "The loss is" in record.reason


def test_out_of_memory_is_a_result(out, monkeypatch):
    monkeypatch.setattr(Sample, "read", lambda *_: torch.empty(2**60, dtype=torch.uint8))
    record = trial(tiny(seed=5), out)
    assert (record.status, record.psnr) == ("out_of_memory", None)
    assert Record.load(out / "trials" / record.trial_id) == record


def test_what_cannot_fit_is_skipped(out, monkeypatch):
    monkeypatch.setattr(_device, "capacity", lambda _: 1000)
    record = trial(tiny(seed=6), out)
    assert record.status == "skipped" and record.forecast_memory_bytes > 1000


def test_accumulation_equals_a_larger_batch(out):
    weights = []
    for batch, times in ((4, 1), (2, 2)):
        settings = tiny(batch_size=batch, accumulation=times, clip_norm=None)
        torch.manual_seed(0)
        trainer = Trainer(Denoiser(settings, 1), samples(settings, out, "train"))
        trainer.step(0)
        weights.append(trainer.weights[-1].grad)
    assert weights[0].norm() > 0
    torch.testing.assert_close(*weights, rtol=1e-4, atol=1e-7)


def test_the_schedule_is_torchs_cosine():
    settings = tiny(steps=10, lr=0.1, final_lr=0.01)
    optimiser = torch.optim.SGD([torch.zeros(1)], lr=0.1)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, 10, 0.01)
    for step in range(10):
        assert learning_rate(settings, step) == pytest.approx(schedule.get_last_lr()[0])
        optimiser.step()
        schedule.step()


@pytest.mark.parametrize("modality", ["cbct", "mri"])
@pytest.mark.parametrize("changes", [{}, {"approximation": True, "fit.form": "paper"}])
def test_the_step_makes_no_stray_cpu_tensor(modality, changes):
    settings, channels = tiny(modality, **changes), 1 + (modality == "mri")
    scan = BlankScan(settings, settings.data.shape, channels, views=6)
    scan.read = lambda _, box: torch.zeros((1, channels, *box.shape), device="meta")
    trainer = Trainer(Denoiser(settings, channels).to("meta"), [scan])
    assert trainer.step(0).is_meta and all(w.grad.is_meta for w in trainer.weights)


@pytest.mark.gpu
@pytest.mark.parametrize("modality", ["cbct", "mri"])
def test_a_gpu_run_scores_like_the_cpu(tmp_path, modality):
    on_gpu = uk.train(f"smoke-{modality}", out=tmp_path / "gpu", **TINY)
    assert on_gpu.memory_kind == "cuda"
    assert on_gpu.psnr == pytest.approx(trial(tiny(modality), tmp_path / "cpu").psnr, abs=1)


def test_identity_follows_only_what_bears_on_the_result():
    def same(method, **changes):
        return trial_id(tiny(method=method), "d") == trial_id(tiny(method=method, **changes), "d")

    assert same("postprocess", unroll_depth=9, approximation=True)
    assert same("tv", patch="4x4", seed=3) and same("unrolled", save_interval=7)
    assert not same("unrolled", lr=0.5) and not same("tv", **{"data.noise": 0.2})
    assert trial_id(tiny(), "d") != trial_id(tiny(), "other data")
