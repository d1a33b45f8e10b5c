"""`method=staged`: a network for each iteration, trained one after another."""

import itertools

import numpy as np
import pytest
import torch
from deepinv.physics import LinearPhysics
from safetensors.numpy import load_file
from scipy.optimize import lsq_linear
from torch import nn

import unrollkit as uk
from tests.tiny import RECIPE, TINY, samples, tiny
from unrollkit.core import stages
from unrollkit.core.data_term import DataTerm
from unrollkit.core.partition import Problem
from unrollkit.data.catalog import catalog
from unrollkit.data.simulate import scanner
from unrollkit.errors import Interrupted
from unrollkit.operators.cone_beam.subsets import OrderedSubsets
from unrollkit.reconstruct.denoiser import Denoiser, all_networks
from unrollkit.reconstruct.model import save_denoiser
from unrollkit.settings.resolve import resolve
from unrollkit.training.checkpoint import ESTIMATES
from unrollkit.training.forecast import forecast
from unrollkit.training.optimiser import learning_rate
from unrollkit.training.stages import StagedScan, Stages
from unrollkit.training.step import Trainer
from unrollkit.training.trial import run_trial

pytestmark = pytest.mark.filterwarnings("ignore:Given but unused")
STAGED = RECIPE | {"method": "staged", "unroll_depth": 3, "steps": 9, "network.noise_input": True}


def trial(settings, out, **options):
    return run_trial(settings, catalog(settings), out, device="cpu", **options)


def weights(out):
    (path,) = out.glob("trials/*/model.safetensors")
    return {name: value.tobytes() for name, value in load_file(path).items()}


def test_the_data_step_tends_to_the_damped_non_negative_solution(monkeypatch):
    monkeypatch.setattr(stages, "_ITERATIONS", 300)
    ct, generator = scanner((2, 6, 6), (4, 10), 3), torch.Generator().manual_seed(0)
    matrix = ct.A(torch.eye(72).view(72, 1, 2, 6, 6)).flatten(1).T.double().numpy()
    z, x = torch.rand(2, 1, 1, 2, 6, 6, generator=generator)
    y = ct.A(x - 0.3)
    term = DataTerm.of(ct, y)
    root, norm = np.sqrt(0.02 + (0.01 / 0.04) ** 2), np.linalg.norm(matrix, 2)
    stacked = np.vstack([matrix / norm, root * np.eye(72)])
    right = np.concatenate([y.numpy().ravel() / norm, root * z.numpy().ravel()])
    expected = lsq_linear(stacked, right, (0, np.inf), method="bvls").x
    assert (expected == 0).any()
    found = z + stages.guide(Problem(term, y, z, noise=0.01), z, True)
    np.testing.assert_allclose(found.ravel(), expected, atol=2e-3)


def test_the_data_step_by_subsets_keeps_the_true_volume_and_finds_a_missing_part():
    ct = scanner((8, 24, 24), (12, 36), 24)
    x = torch.rand(1, 1, 8, 24, 24, generator=torch.Generator().manual_seed(0))
    z = x.clone()
    z[..., 2:6, 8:14, 10:16] = 0
    problem = Problem(DataTerm.of(ct, y := ct.A(x)), y, z)
    steps = OrderedSubsets(ct, "cpu").steps(y)
    found = z + stages.guide(problem, z, True, steps)
    assert found.min() >= 0 and (found - x).norm() < 0.7 * (z - x).norm()
    assert stages.guide(problem, x, True, steps).abs().max() < 1e-4


def test_each_stage_has_its_share_of_the_steps_and_its_own_decay():
    settings = tiny(**STAGED | {"steps": 31})
    shares = [settings.stage_at(step) for step in range(31)]
    assert [len([*group]) for _, group in itertools.groupby(shares)] == [11, 10, 10]
    assert all(step in steps for step, (_, steps) in enumerate(shares))
    rates = [learning_rate(settings, step) for step in range(31)]
    assert [rates[k] / settings.lr for k in (0, 11, 21)] == pytest.approx([1, 2**-0.5, 3**-0.5])
    assert all(rates[first] > 5 * rates[last] for first, last in ((0, 10), (11, 20), (21, 30)))
    with pytest.raises(uk.UnrollkitError, match="each needs at least one"):
        tiny(**STAGED | {"steps": 2})


@pytest.mark.parametrize("modality", ["cbct", "mri", "radial"])
def test_the_saved_model_has_the_best_stages_and_the_runs_score(modality, tmp_path):
    settings = tiny(modality, **STAGED | {"network.remove_phase": True, "steps": 18})
    record = trial(settings, tmp_path)
    means = [record.metrics[f"stage_{k}_val_psnr"] for k in (1, 2, 3)]
    kept = record.metrics["stages"]
    assert record.val_psnr == means[kept - 1] >= max(means) - 0.01
    assert record.val_psnr > record.metrics["start_val_psnr"]
    assert {name.split(".")[0] for name in weights(tmp_path)} == {*map(str, range(kept))}

    model = uk.load(next(tmp_path.glob("trials/*/model.safetensors")))
    (scan,) = samples(settings, tmp_path)
    x, truth = model.reconstruct(scan.read("y"), scan.physics), scan.read("reference")
    error = (x.norm(dim=1, keepdim=True) - truth).square().mean()
    assert float(10 * torch.log10(truth.max() ** 2 / error)) == pytest.approx(record.psnr, abs=0.01)
    assert model.settings["unroll_depth"] == kept
    assert not [*tmp_path.glob("trials/*/checkpoint*")]


def test_a_stage_that_harms_validation_is_dropped(tmp_path, monkeypatch):
    model = Stages.model

    def spoilt(self):
        if len(self.finished) == 2:
            self.denoiser.network.m_tail.weight.data.fill_(1)
        return model(self)

    monkeypatch.setattr(Stages, "model", spoilt)
    assert trial(tiny(**STAGED), tmp_path).metrics["stages"] < 3


def test_it_resumes_from_anywhere_with_one_estimate_for_each_scan(tmp_path):
    settings = tiny(**STAGED | {"data.phantoms": 4})
    whole, count = trial(settings, tmp_path / "a"), len(catalog(settings).side("train"))
    for stops in itertools.count():
        calls = itertools.count()
        try:
            record = trial(settings, tmp_path / "b", should_stop=lambda c=calls: next(c) > 3)
            break
        except Interrupted:
            kept = [*tmp_path.glob(f"b/trials/*/{ESTIMATES}/*")]
            assert len(kept) <= count and stops < 50
            if stops == 3:  # As after a fall back to an earlier checkpoint.
                kept[0].rename(kept[0].with_suffix("").with_suffix(".of-other-weights.npy"))
    assert stops > 4 and weights(tmp_path / "a") == weights(tmp_path / "b")
    assert record.psnr == whole.psnr


def test_patches_are_drawn_where_the_error_is(tmp_path):
    settings = tiny(**STAGED | {"patch": "8x4x4", "batch_size": 200})
    scan = StagedScan(samples(settings, tmp_path, "train")[0], tmp_path)
    pair = scan.sample.load("target").repeat(1, 2, 1, 1, 1)
    pair[..., :4] += 1
    np.save(tmp_path / "pair.npy", pair)
    scan.use(tmp_path / "pair.npy")
    (batch,) = Trainer(Denoiser(settings, 1), [scan])._draw(0)
    assert np.mean([box.origin[2] < 4 for _, box in batch]) > 0.85, "4 in 13 by chance"


def test_the_passes_count_in_the_training_time(tmp_path, monkeypatch):
    clock = itertools.count()
    monkeypatch.setattr("time.perf_counter", lambda: float(next(clock)))
    record = trial(tiny(**STAGED), tmp_path)
    assert record.metrics["train_seconds"] > 9 * record.seconds_per_step + 3


def test_memory_is_about_that_of_post_processing_at_any_depth(tmp_path):
    recipe = {"method": "staged", "unroll_depth": 2, "steps": 12}
    two, six, single = (
        forecast(resolve("demo-cbct", recipe | changes)).total
        for changes in ({}, {"unroll_depth": 6}, {"method": "postprocess"})
    )
    assert two == six < 1.2 * single
    record = trial(tiny(**STAGED), tmp_path)
    assert record.peak_memory_bytes == pytest.approx(record.forecast_memory_bytes, rel=0.02)


def make(channels, dims):
    layers = nn.Conv3d(channels, 4, 3, padding=1), nn.BatchNorm3d(4), nn.Conv3d(4, channels, 1)
    return nn.Sequential(*layers)


def blur(x, **_):
    return (x + x.roll(1, -1) + x.roll(-1, -1)) / 3


def test_a_users_operator_and_network_in_tiles(tmp_path):
    physics = LinearPhysics(A=blur, A_adjoint=blur)
    volumes = list(np.random.default_rng(0).random((3, 8, 16, 16), np.float32))
    options = {"patch": "8x16x16", "checkpointing": "tiles", "tile": "8x8x8", "steps": 6}
    run = uk.train(
        "smoke-cbct",
        physics=physics,
        volumes=volumes,
        network={"factory": make},
        out=tmp_path,
        method="staged",
        **options,
    )
    x = torch.rand(1, 1, 11, 20, 23, generator=torch.Generator().manual_seed(0))
    found = uk.load(run.model_path, network=make).reconstruct(physics.A(x), physics)
    assert (found - x).norm() < (physics.A(x) - x).norm()


@pytest.fixture
def random_stages(tmp_path):
    torch.manual_seed(0)
    settings = tiny(**STAGED | {"flips": False, "patch": "full"})
    denoiser = Denoiser(settings, 1, all_networks(settings, 1))
    for network in denoiser.network:
        nn.init.normal_(network.m_tail.weight, std=0.02)
    save_denoiser(denoiser, tmp_path / "random.safetensors", "cbct", 1, None)
    return settings, tmp_path / "random.safetensors"


def test_each_stage_goes_on_from_the_same_stage(random_stages, tmp_path, monkeypatch):
    (settings, path), model, made = random_stages, Stages.model, []
    monkeypatch.setattr(Stages, "model", lambda self: made.append(model(self)) or made[-1])
    still = {"network.weights": str(path), "lr": 1e-12, "final_lr": 0}
    trial(settings.replace(**still), tmp_path)
    expected = uk.load(path)._denoiser.network.state_dict()
    torch.testing.assert_close(made[-1].network.state_dict(), expected)


def test_the_module_runs_and_trains_every_stage(random_stages, tmp_path):
    model, (scan,) = uk.load(random_stages[1]), samples(random_stages[0], tmp_path)
    x, expected = (run(scan.read("y"), scan.physics) for run in (model.module, model.reconstruct))
    assert (x - expected).norm() < 1e-3 * expected.norm()
    box = uk.Box((0, 4, 4), (8, 8, 8))
    patch = model.module([uk.partition(scan.read("y"), scan.physics, box, expected)])
    assert (patch - box.crop(x)).norm() < 0.2 * patch.norm()
    (x.sum() + patch.sum()).backward()
    assert all(network.m_head.weight.grad.any() for network in model._denoiser.network)


def test_training_starts_from_a_model_of_the_other_kind(tmp_path):
    still = {"lr": 1e-12, "final_lr": 0, "steps": 1, "unroll_depth": 1, "out": tmp_path}
    first = {"method": "postprocess", "lr": 0.05, "steps": 10, "out": tmp_path}
    single = uk.train("smoke-cbct", **TINY | first)
    given = {"method": "staged", "network.weights": str(single.model_path)}
    staged = uk.train("smoke-cbct", **TINY | still | given)
    given = {"method": "postprocess", "network.weights": str(staged.model_path)}
    back = uk.train("smoke-cbct", **TINY | still | given)
    assert staged.psnr == pytest.approx(single.psnr, abs=1e-3) == back.psnr
    assert abs(single.psnr - single.metrics["start_psnr"]) > 0.01
