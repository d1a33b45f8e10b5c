import contextlib
import itertools
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from tests.tiny import RECIPE, samples, tiny
from unrollkit.data.catalog import catalog
from unrollkit.data.items import Item
from unrollkit.data.sample import Sample
from unrollkit.errors import Interrupted, UnrollkitError
from unrollkit.reconstruct.denoiser import Denoiser
from unrollkit.training import device as _device
from unrollkit.training import evaluate
from unrollkit.training.evaluate import score_scan
from unrollkit.training.forecast import BlankScan
from unrollkit.training.identity import trial_id
from unrollkit.training.optimiser import learning_rate
from unrollkit.training.record import Record
from unrollkit.training.selection import network_method
from unrollkit.training.step import Trainer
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


@pytest.mark.parametrize("modality", ["cbct", "mri", "radial"])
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
    untrained = score_scan(network_method(Denoiser(settings, 1), 1), samples(settings, out)[0])
    assert trial(settings, out).psnr > untrained.psnr + 0.5


def test_one_reconstruction_scores_the_same_through_2d_and_3d(out):
    # An untrained network is the identity, so both paths compute plain gradient descent.
    scores = []
    for patch in ("8x8", "4x8x8"):
        settings = tiny(patch=patch, **{"inference.passes": 1})
        scores.append(
            score_scan(network_method(Denoiser(settings, 1), 1), samples(settings, out)[0])
        )
    assert (scores[0].psnr, scores[0].ssim) == pytest.approx((scores[1].psnr, scores[1].ssim))


@pytest.fixture
def steps(monkeypatch):
    """The steps that are taken on real data."""
    taken, step = [], Trainer.step

    def counted(self, index):
        taken.extend([index] * isinstance(self.scans[0], Sample))
        return step(self, index)

    monkeypatch.setattr(Trainer, "step", counted)
    return taken


@pytest.mark.parametrize(
    "damage, recipe", [(None, RECIPE), (None, {}), ("truncate", {}), ("flip", RECIPE)]
)
def test_a_resumed_trial_equals_an_uninterrupted_one(out, tmp_path, steps, damage, recipe):
    settings = tiny(steps=7, save_interval=0, **recipe)
    whole = trial(settings, out)
    with pytest.raises(Interrupted):
        trial(settings, tmp_path, stop_after=4)
    folder = tmp_path / "trials" / whole.trial_id
    assert Record.load(folder) is None
    content = bytearray((folder / "checkpoint.pt").read_bytes())
    if damage == "flip":
        content[len(content) // 2 : len(content) // 2 + 400] = bytes(range(200)) * 2
    (folder / "checkpoint.pt").write_bytes(content[:1000] if damage == "truncate" else content)
    steps.clear()
    resumed = trial(settings, tmp_path)
    assert steps == [4, 5, 6]
    assert (resumed.psnr, resumed.curve) == (whole.psnr, whole.curve)
    assert bool(resumed.notes) == bool(damage)
    assert not list(folder.glob("checkpoint*"))


def test_a_start_from_damaged_checkpoints_has_the_pretrained_weights(out, tmp_path):
    plain = {"outer_skip": False, "network.init": "deepinv"}
    torch.save(Denoiser(tiny(**plain), 1).network.state_dict(), tmp_path / "w.pth")
    settings = tiny(**plain, **{"network.weights": tmp_path / "w.pth"})
    whole = trial(settings, out)
    (tmp_path / "trials" / whole.trial_id).mkdir(parents=True)
    (tmp_path / "trials" / whole.trial_id / "checkpoint.pt").write_bytes(b"cut short")
    assert trial(settings, tmp_path).psnr == whole.psnr


@pytest.mark.parametrize("changes", [{"validate_every": 2}, {"method": "tv"}])
def test_validation_tuning_and_scoring_go_on_scan_by_scan(out, tmp_path, monkeypatch, changes):
    """Each run is stopped within its second scan, and yet the trial ends as an unbroken one."""
    settings = tiny(**changes, **{"data.views": [4, 6]})
    whole, begun, ended, score = trial(settings, out), [], [], evaluate.score_scan

    def counted(*arguments):
        begun.append(1)
        ended.append(score(*arguments))
        return ended[-1]

    monkeypatch.setattr(evaluate, "score_scan", counted)
    data, stops = catalog(settings), 0
    for stops in range(40):  # noqa: B007
        begun.clear()
        with contextlib.suppress(Interrupted):
            record = run_trial(
                settings, data, tmp_path, device="cpu", should_stop=lambda: begun[1:]
            )
            break
    assert (record.psnr, record.val_psnr, record.curve) == (whole.psnr, whole.val_psnr, whole.curve)
    assert len(ended) == stops + 1 >= 6


def test_reading_ahead_changes_nothing(out):
    settings, losses = tiny(accumulation=2, **RECIPE), []
    for reader in (None, ThreadPoolExecutor(1)):
        torch.manual_seed(0)
        trainer = Trainer(Denoiser(settings, 1), samples(settings, out, "train"))
        trainer.reader = reader
        losses.append([float(trainer.step(index)) for index in (0, 1, 2, 5)])
    assert losses[0] == losses[1]


def test_a_non_finite_loss_fails_the_trial(out):
    record = trial(tiny(lr=1e30), out)
    assert (record.status, record.psnr) == ("failed", None)
    assert "The loss is" in record.reason


def test_a_failure_is_stored_without_the_folders_that_its_text_names(out, monkeypatch):
    def load(*_):
        raise UnrollkitError(f"{out}/my scans/a.npy is damaged. See '{out}/b.txt', or 1/2 of it.")

    monkeypatch.setattr(Sample, "load", load)
    folder = out / "trials" / trial(tiny(seed=7), out).trial_id
    assert Record.load(folder).reason == "…/a.npy is damaged. See '…/b.txt', or 1/2 of it."
    assert str(out) not in (folder / "result.json").read_text()


def test_out_of_memory_is_a_result(out, monkeypatch):
    monkeypatch.setattr(Sample, "load", lambda *_: torch.empty(2**60, dtype=torch.uint8))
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


@pytest.mark.parametrize(("decay", "constant"), [(1, 0), (0.4, 6)])
def test_the_schedule_is_constant_and_then_torchs_cosine(decay, constant):
    settings = tiny(steps=10, lr=0.1, final_lr=0.01, decay=decay)
    assert [learning_rate(settings, step) for step in range(constant)] == [0.1] * constant
    optimiser = torch.optim.SGD([torch.zeros(1)], lr=0.1)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, 10 - constant, 0.01)
    for step in range(constant, 10):
        assert learning_rate(settings, step) == pytest.approx(schedule.get_last_lr()[0])
        optimiser.step()
        schedule.step()


@pytest.mark.parametrize("modality", ["cbct", "mri", "radial"])
@pytest.mark.parametrize(
    "changes",
    [{}, {"approximation": True, "fit.form": "paper"}, RECIPE | {"checkpointing": "tiles"}],
)
def test_the_step_makes_no_stray_cpu_tensor_and_never_waits(modality, changes):
    settings, channels = tiny(modality, **changes), 1 + (modality != "cbct")
    scan = BlankScan(settings, Item("", "", settings.data.shape, channels=channels), 6)
    scan.load = lambda _, box: torch.zeros((1, channels, *box.shape), device="meta")
    trainer = Trainer(Denoiser(settings, channels).to("meta"), [scan])
    assert trainer.step(0).is_meta and all(w.grad.is_meta for w in trainer.weights)

    class Waits(TorchDispatchMode):
        """A meta tensor has no value to read back, so only an upload could make a GPU wait."""

        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            result = func(*args, **(kwargs or {}))
            if func is torch.ops.aten._to_copy.default and args[0].device != result.device:
                assert kwargs.get("non_blocking")
            return result

    with Waits():
        trainer.step(1)


def test_identity_follows_only_what_bears_on_the_result():
    def same(method, **changes):
        return trial_id(tiny(method=method), "d") == trial_id(tiny(method=method, **changes), "d")

    assert same("postprocess", unroll_depth=9, approximation=True)
    assert same("tv", patch="4x4", seed=3) and same("unrolled", save_interval=7)
    assert not same("unrolled", lr=0.5) and not same("tv", **{"data.noise": 0.2})
    assert trial_id(tiny(), "d") != trial_id(tiny(), "other data")
