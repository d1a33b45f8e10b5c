import itertools
import math

import pytest
import torch
from torch.profiler import ProfilerActivity, profile

from tests.data.layouts import write_calgary, write_walnuts
from tests.tiny import samples, tiny
from unrollkit.data.catalog import catalog
from unrollkit.data.cost import preparation_cost
from unrollkit.data.prepare import preparation
from unrollkit.data.sample import run_job
from unrollkit.reconstruct.denoiser import Denoiser
from unrollkit.settings.resolve import resolve
from unrollkit.training.budget import largest_patches
from unrollkit.training.forecast import Forecast, forecast
from unrollkit.training.memory import TensorMeter
from unrollkit.training.step import Trainer
from unrollkit.training.trial import run_trial


def test_the_meter_counts_storage_once_and_sees_it_freed():
    outside = torch.zeros(10_000)
    with TensorMeter() as meter:
        a = torch.ones(1000)
        views = a[:10], a.view(10, 100), outside[5:]
        b = a + 1
        del a, b, views
        torch.ones(1500)
    assert meter.peak == 2 * 4000


def test_the_meter_agrees_with_the_allocators_own_record():
    weight = torch.randn(200, 200)

    def work():
        x = torch.ones(500, 200, requires_grad=True)
        torch.relu(torch.tanh(x @ weight) @ weight).sum().backward()

    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as trace:
        work()
    events = sorted(trace.profiler.kineto_results.events(), key=lambda event: event.start_ns())
    sizes = torch.tensor([event.nbytes() for event in events if event.name() == "[memory]"])
    with TensorMeter() as meter:
        work()
    assert meter.peak == pytest.approx(int(sizes.cumsum(0).max()), rel=0.01)


def test_the_papers_model_is_forecast_near_its_figure_and_shrinks_to_2_2_gib():
    paper = resolve("paper-cbct", {"accumulation": 1})
    expected = forecast(paper)
    assert expected.parameters == pytest.approx(96.5e6, rel=1e-3)
    assert expected.parts["optimiser"] == pytest.approx(8 * expected.parameters, rel=1e-3)
    assert expected.total / 2**30 == pytest.approx(44.7, rel=0.2)
    assert forecast(paper.replace(padding=8, checkpointing="block", precision="bf16")).total < 2**32
    savings = {"padding": 8, "checkpointing": "tiles", "tile": "8x112x112", "precision": "bf16"}
    tiled = resolve("paper-cbct", savings)
    assert tiled.accumulation == 4 and forecast(tiled).total < 2.2 * 2**30


def test_the_budget_gives_the_largest_patch_that_fits():
    settings = tiny(unroll_depth=1, **{"data.shape": [8, 64, 64]})
    budget = forecast(settings.replace(patch="8x40x40")).total
    changes, size = next(largest_patches(settings, catalog(settings), budget))
    assert changes["patch"] == "8x32x32" and size <= budget


def test_the_papers_budget_takes_few_forecasts(monkeypatch):
    """With sizes that are made up: 2.5 kB a voxel without savings, and 50 B with tiles."""
    asked = []

    def made_up(settings, _):
        asked.append(settings.patch)
        each = {"none": 2500, "block": 600, "tiles": 50}[settings.checkpointing]
        voxels = math.prod(settings.box_shape((501,) * 3)) // (1 + (settings.precision == "bf16"))
        return Forecast({"weights": 10**8, "optimiser": 10**8, "rest": 10**9 + each * voxels}, 0)

    monkeypatch.setattr("unrollkit.training.budget.forecast", made_up)
    paper = resolve("paper-cbct", {})
    fits = [changes["patch"] for changes, _ in largest_patches(paper, catalog(paper), 5 * 10**9)]
    assert fits == ["8x432x432", "24x501x501", "48x501x501", "501x501x501"]
    assert len(asked) <= 3 * len(fits)


def test_past_the_whole_slice_the_patch_grows_deeper():
    settings = tiny(unroll_depth=1, **{"data.shape": [64, 16, 16]})
    budget = forecast(settings.replace(patch="32x16x16")).total - 1
    assert next(largest_patches(settings, catalog(settings), budget))[0]["patch"] == "24x16x16"


def unlike_the_preset(modality, folder):
    """Settings for measured scans whose detector or coils are not those of the settings."""
    if modality == "cbct":
        write_walnuts(folder, 3, views=30, side=12)
        return tiny(**{"data.path": folder, "data.views": [4, 30]})
    write_calgary(folder, 3, coils=12)
    return tiny("mri", **{"data.path": folder, "data.centre_radius": 2})


@pytest.mark.parametrize("modality", ["cbct", "mri"])
def test_the_peak_and_its_forecast_are_those_of_all_steps_on_measured_scans(tmp_path, modality):
    settings = unlike_the_preset(modality, tmp_path / "data")
    # With this seed, the first two steps of CT draw only the sparse scan.
    settings = settings.replace(steps=12, batch_size=1, seed=6)
    record = run_trial(settings, catalog(settings), tmp_path, device="cpu")
    scans = samples(settings, tmp_path, "train")
    trainer, meter = Trainer(Denoiser(settings, scans[0].channels), scans), TensorMeter()
    for step in range(settings.steps):
        trainer.metered_step(step, meter)
    assert record.peak_memory_bytes == pytest.approx(meter.peak, rel=0.01)
    assert record.forecast_memory_bytes == pytest.approx(meter.peak, rel=0.05)


@pytest.mark.parametrize(
    ("modality", "measured"),
    [*itertools.product(["cbct", "mri"], [False, True]), ("radial", False)],
)
def test_the_disk_forecast_is_what_preparation_writes(tmp_path_factory, modality, measured):
    data, tmp_path = tmp_path_factory.mktemp("data"), tmp_path_factory.mktemp("cache")
    settings = unlike_the_preset(modality, data) if measured else tiny(modality)
    settings = settings.replace(approximation=True)
    found = catalog(settings)
    jobs = [job for stage in preparation(settings, found, tmp_path) for job in stage]
    for job in jobs:
        run_job(job)
        assert job.done
    written = sum(path.stat().st_size for path in tmp_path.rglob("*.npy"))
    assert preparation_cost(jobs).cache_bytes == pytest.approx(written, rel=0.1)
