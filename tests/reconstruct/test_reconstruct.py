"""`uk.reconstruct`, its held-out scores and its TV, against the ground truth."""

import json
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from safetensors import safe_open
from safetensors.torch import load_file, save_file

import unrollkit as uk
from tests.reconstruct.test_noisy import mri_case
from unrollkit.core.data_term import DataTerm
from unrollkit.data import objects, simulate
from unrollkit.operators.cone_beam.subsets import OrderedSubsets
from unrollkit.reconstruct.clock import Clock
from unrollkit.reconstruct.held_out import trial_of, trials_of
from unrollkit.reconstruct.model import Model
from unrollkit.reconstruct.tv import Tv
from unrollkit.settings.shipped import shipped_path


def ct_scan(views=16, noise=0.02):
    rng, shape = np.random.default_rng(1), (16, 32, 32)
    truth = objects.generate("machined", shape, 1, rng)[None, None]
    ct = simulate.scanner(shape, (24, 48), views)
    return uk.Scan(simulate.add_noise(ct.A(truth), noise, rng), ct, truth)


def noisy_ct_scan():
    """From a finer grid, as TV is hard to beat on the very operator that measured."""
    rng = np.random.default_rng(1)
    fine, ct = (
        objects.generate("brain", (48, 64, 64), 2, rng),
        simulate.scanner((24, 32, 32), (32, 48), 24),
    )
    return uk.Scan(simulate.add_noise(simulate.project(fine, ct), 0.02, rng), ct)


def mri_scan(mask=None):
    rng, shape = np.random.default_rng(2), (1, 48, 48)
    brain = objects.generate("brain", shape, 1, rng)
    maps = torch.stack(list(simulate.ring_images(torch.ones(shape), 4, rng)))
    lines = (rng.random(48) < 0.35) | (abs(np.arange(48) - 24) < 4)
    mri = uk.CartesianMRI(lines[:, None].repeat(48, 1) if mask is None else mask, maps)
    truth = torch.stack([brain, 0 * brain])[None]
    return uk.Scan(simulate.add_noise(mri.A(truth), 0.03, rng) * mri.mask, mri, truth)


def radial_scan():
    whole, angles = mri_scan(), torch.arange(24) * torch.pi / 24
    directions = torch.stack([angles.cos(), angles.sin()], 1)
    points = (directions[:, None] * torch.arange(-24, 24, 0.5)[:, None]).flatten(0, 1)
    mri = uk.NonCartesianMRI(points, whole.physics.coil_maps)
    y = simulate.add_noise(mri.A(whole.target), 0.01, np.random.default_rng(3))
    return uk.Scan(y, mri, whole.target)


def decibels(x, scan):
    return -20 * float((x - scan.target).norm().log10())


def spoiled(name, path):
    with safe_open(shipped_path(name), "pt") as file:
        weights, metadata = load_file(shipped_path(name)), file.metadata()
    save_file(weights | {k: -2 * w for k, w in weights.items() if "m_tail" in k}, path, metadata)
    return path


@pytest.mark.parametrize("make, name", [(ct_scan, "cbct"), (mri_scan, "mri"), (radial_scan, "mri")])
def test_tv_wins_over_a_spoiled_model_at_near_its_best_weight(tmp_path, monkeypatch, make, name):
    monkeypatch.chdir(tmp_path)
    scan, _ = make(), spoiled(name, tmp_path / name)  # A file of that name wins.
    result = uk.reconstruct(scan)
    assert result.method == "tv" and result.held_out["tv"] < result.held_out[name]
    others = [uk.reconstruct(scan, "tv", tv_weight=result.tv_weight * f).x for f in (0.4, 1, 2.5)]
    assert torch.equal(result.x, others[1])
    assert decibels(result.x, scan) > max(decibels(x, scan) for x in others) - 0.4


def test_a_named_model_that_loses_its_trial_is_used_with_a_warning(monkeypatch):
    scan = mri_scan()
    rough = scan.target + 0.1 * torch.randn(scan.target.shape, generator=torch.manual_seed(0))
    monkeypatch.setattr(Model, "_estimate", lambda *_: rough)
    with pytest.warns(UserWarning, match="TV did better"):
        assert uk.reconstruct(scan, "mri").x is rough


@pytest.mark.parametrize("make, name", [(ct_scan, "cbct"), (mri_scan, "mri")])
def test_a_result_that_contradicts_the_strong_measurements_is_out(monkeypatch, make, name):
    """Even if the model did well in its trial."""
    scan, estimate = make(), Model._estimate

    def dims_the_whole_scan(model, y, *others):
        return estimate(model, y, *others) * 0.75 if y is scan.y else scan.target

    monkeypatch.setattr(Model, "_estimate", dims_the_whole_scan)
    result = uk.reconstruct(scan)
    assert result.method == "tv" and result.held_out[name] < result.held_out["tv"]
    with pytest.raises(uk.UnrollkitError, match="strongest measurements unexplained"):
        uk.reconstruct(scan, name)


@pytest.mark.parametrize(
    "make, name", [(noisy_ct_scan, "cbct"), (lambda: mri_case("points", 30, 11), "mri")]
)
def test_the_shipped_model_wins_and_uses_all_the_data(make, name):
    scan = make()
    result = uk.reconstruct(scan)
    assert result.method == name
    assert torch.equal(result.x, uk.load(name).reconstruct(scan.y, scan.physics))


@pytest.mark.parametrize("seed", range(4))
def test_a_split_is_a_partition_that_spares_the_centre_and_keeps_lines_whole(seed):
    rng = np.random.default_rng(seed)
    mask = np.broadcast_to(rng.random([(48, 48), (48, 1), (1, 48), (1, 1)][seed]) < 0.4, (48, 48))
    mask = mask | [np.pad(np.ones((8, 8), bool), 20), abs(np.arange(48)[:, None] - 24) < 4,
                   abs(np.arange(48) - 24) < 4, True][seed]  # fmt: skip
    scan = mri_scan(mask)
    trial = trial_of(scan.y, scan.physics, 0)
    kept = trial.physics.mask.numpy()
    left = mask & ~kept
    assert (kept <= mask).all() and kept[22:27, 22:27].all()
    assert 0.03 < left.sum() / mask.sum() < 0.14
    assert seed == 0 or (left == left.any(1, keepdims=True) & left.any(0)).all()
    assert torch.equal(trial.y, scan.y * trial.physics.mask)


@pytest.mark.parametrize("rise, depth", [(0, 16), (1.5, 16), (None, 48)])
def test_a_slabs_rows_see_nothing_but_the_slab(rise, depth):
    """Also where the orbit is off the volume's middle. A helix has no such rows."""
    geometry = simulate.scanner((48, 20, 20), (60, 32), 9).geometry
    vectors = geometry.vectors.copy()
    vectors[:, [2, 5]] += np.linspace(-15, 15, 9)[:, None] if rise is None else rise
    ct = uk.ConeBeam(replace(geometry, vectors=vectors))
    x = torch.rand(1, 1, 48, 20, 20, generator=torch.Generator().manual_seed(0))
    trial = trial_of(ct.A(x), ct, 0)
    slab = x.narrow(2, 0 if rise is None else 16 + round(rise / geometry.voxel_size), depth)
    assert (trial.physics.A(slab) - trial.y).norm() < 1e-4 * trial.y.norm()


def two_balls(monkeypatch, noise):
    """With nothing between them, where the slab would be."""
    monkeypatch.setattr("unrollkit.operators.cone_beam.held_out._SMALL", 0)
    z, y, x = torch.meshgrid(*(torch.arange(n) - (n - 1) / 2 for n in (48, 24, 24)), indexing="ij")
    truth = (7 - ((z.abs() - 15) ** 2 + y**2 + x**2).sqrt()).div(3).clamp(0, 1)[None, None]
    ct = simulate.scanner((48, 24, 24), (64, 40), 16)
    clean = ct.A(truth)
    sigma = noise * float(clean.max())
    draw = torch.randn(clean.shape, generator=torch.Generator().manual_seed(5))
    return uk.Scan(clean + sigma * draw, ct, truth), sigma


@pytest.mark.parametrize("noise", [0, 0.2])
def test_a_coarse_trial_is_a_scan_of_the_binned_object_with_as_much_noise(monkeypatch, noise):
    scan, sigma = two_balls(monkeypatch, noise)
    coarse, whole = trials_of(scan.y, scan.physics, sigma, rival=True)
    assert (coarse.physics.volume_shape, whole.physics.volume_shape) == ((24, 12, 12), (48, 24, 24))
    left = coarse.y - coarse.physics.A(torch.nn.functional.avg_pool3d(scan.target, 2))
    # A voxel of twice the side adds twice as much to a ray.
    assert float(left.std()) == pytest.approx(2 * sigma, rel=0.05, abs=0.02 * float(scan.y.max()))
    assert len(list(trials_of(scan.y, scan.physics, sigma, rival=False))) == 1


@pytest.mark.parametrize("good_on, method", [((24, 48), "cbct"), ((48,), "cbct"), ((), "tv")])
def test_only_the_whole_scan_rules_a_model_out(monkeypatch, good_on, method):
    scan, depths = two_balls(monkeypatch, 0.05)[0], []

    def estimate(model, y, physics, *others):
        depths.append(depth := physics.volume_shape[0])
        return torch.nn.functional.avg_pool3d(scan.target, 48 // depth) * (depth in good_on)

    monkeypatch.setattr(Model, "_estimate", estimate)
    assert uk.reconstruct(scan).method == method
    assert depths == [24] + [48] * (24 not in good_on) + [48] * (method == "cbct")


@pytest.mark.parametrize(
    "shape, axis, part", [((20, 48, 48), 0, 6), ((1, 200, 180), 2, 67), ((1, 180, 200), 1, 67)]
)
def test_a_part_of_kspace_is_the_scan_of_a_part_of_the_image(shape, axis, part):
    generator = torch.Generator().manual_seed(0)
    lines = torch.rand((1, shape[2]) if axis == 1 else (shape[1], 1), generator=generator) < 0.6
    maps = torch.randn(2, *shape, dtype=torch.cfloat, generator=generator)
    mri, x = uk.CartesianMRI(lines.expand(shape[1:]), maps), torch.ones(1, 2, *shape)
    trial = trial_of(mri.A(x), mri, 0)
    ones = x.narrow(2 + axis, 0, part)
    assert (trial.physics.A(ones) - trial.y).norm() < 1e-4 * trial.y.norm()
    assert trial.score(ones).error < 1e-4 < trial.score(0.9 * ones).error


@pytest.mark.parametrize("views, weight", [(8, 1e-3), (18, 3e-4), (60, 5e-3)])
def test_ordered_subsets_reach_the_minimum_that_fista_does(views, weight):
    scan = ct_scan(views)
    term, subsets = DataTerm.of(scan.physics, scan.y), OrderedSubsets(scan.physics, "cpu")
    x, norm = subsets.total_variation(scan.y, 20, weight), term.lipschitz
    assert subsets.plain_norm == pytest.approx(norm, rel=0.15)
    by_fista = Tv(term, scan.y, start=subsets.total_variation(scan.y, 1))
    converged = by_fista.solve(weight * subsets.plain_norm / norm, 250, start=0 * x)
    assert (x - converged).norm() < 0.03 * converged.norm()


def test_a_coarse_start_leads_to_the_same_minimum(monkeypatch):
    monkeypatch.setitem(OrderedSubsets.__init__.__globals__, "_WIDE", 20)
    scan, ticks = ct_scan(18), []
    term, subsets = DataTerm.of(scan.physics, scan.y), OrderedSubsets(scan.physics, "cpu")
    x = subsets.total_variation(scan.y, 15, 3e-4, tick=lambda: ticks.append(1))
    assert subsets.coarse is not None and len(ticks) == 15
    subsets.total_variation(scan.y, 12, tick=lambda: ticks.append(1))
    assert len(ticks) == 15 + 12
    converged = Tv(term, scan.y, start=x).solve(3e-4, 250, start=0 * x)
    assert (x - converged).norm() < 0.03 * converged.norm()


@pytest.mark.parametrize("shape, detector", [((32, 44, 44), (48, 64)), ((33, 45, 50), (47, 77))])
def test_coarse_grids_put_an_object_in_its_place(monkeypatch, shape, detector):
    monkeypatch.setitem(OrderedSubsets.__init__.__globals__, "_WIDE", 20)
    grid = torch.stack(torch.meshgrid(*map(torch.arange, shape), indexing="ij"), dim=-1)
    centre = torch.tensor([22.0, 11, 32])
    blob, ct = (-(grid - centre).square().sum(-1) / 20).exp(), simulate.scanner(shape, detector, 18)
    subsets = OrderedSubsets(ct, "cpu")
    assert subsets.coarse.coarse is not None
    monkeypatch.undo()
    fine = OrderedSubsets(ct, "cpu")
    assert (subsets.norm, subsets.noise_gain) == pytest.approx((fine.norm, fine.noise_gain), 0.15)
    x = subsets._from_coarse(ct.A(blob[None, None]), 16, None, 0.6, lambda: None).x[0, 0]
    assert x.sum() == pytest.approx(float(blob.sum()), rel=0.03)
    assert ((x[..., None] * grid).sum((0, 1, 2)) / x.sum() - centre).abs().max() < 0.1


def test_bad_requests_are_named():
    with pytest.raises(uk.UnrollkitError, match="fdk is not for multi-coil MRI: use rss"):
        uk.reconstruct(mri_scan(), "fdk")
    with pytest.raises(uk.UnrollkitError, match="trained for multi-coil MRI"):
        uk.reconstruct(ct_scan(), "mri")
    with pytest.raises(uk.UnrollkitError, match="method must be auto, tv"):
        uk.reconstruct(ct_scan(), "best")


@pytest.mark.parametrize("name", ["cbct", "mri"])
def test_a_shipped_models_name_and_path_give_one_model_of_nothing_but_its_settings(name):
    assert uk.load(name).settings == uk.load(shipped_path(name)).settings
    with safe_open(shipped_path(name), "pt") as file:
        stored = json.loads(file.metadata()["settings"])
    assert "refit.iterations" in stored and not {"lr", "steps", "data.path"} & set(stored)
    assert shipped_path(name).stat().st_size < 4e6


def test_every_stage_shows_its_progress_to_the_end():
    last = {}
    uk.reconstruct(ct_scan(), "cbct", progress=lambda name, *counts: last.update({name: counts}))
    stages = ["Start", "Network", "Refit"]
    assert {*(f"{name}, trial" for name in stages), *stages, "In all"} < set(last)
    assert all(done == total for done, total in last.values())


def test_cartesian_tv_stops_early_near_its_converged_result():
    generator = torch.Generator().manual_seed(0)
    x = torch.nn.functional.interpolate(torch.rand(1, 2, 1, 4, 4, generator=generator), (2, 32, 32))
    mask = torch.rand(32, 32, generator=generator) < 0.7
    mask[14:19, 14:19] = True
    mri, done = uk.CartesianMRI(mask, torch.ones(1, 2, 32, 32, dtype=torch.cfloat)), []
    quick = Tv.of(mri.A(x), mri).solve(3e-4, progress=lambda count, _: done.append(count))
    converged = Tv.of(mri.A(x), mri).solve(3e-4, 600)
    assert done[-2] < 149 and done[-1] == 150
    assert (quick - converged).norm() < 0.01 * converged.norm()


def test_the_time_left_in_all_follows_the_trial_and_then_the_pace(monkeypatch):
    now, shown = [0.0], {}
    monkeypatch.setitem(
        Clock.__init__.__globals__, "time", SimpleNamespace(monotonic=lambda: now[0])
    )
    clock = Clock(lambda name, *counts: shown.update({name: counts}))
    for name, now[0] in ("Start, trial", 1), ("Network, trial", 4):
        clock.stage(name)(1, 1)
    clock.expect(None, 100)
    clock.stage("Start")(0, 2)
    assert shown["In all"] == pytest.approx((4, 404), abs=1)
    now[0] = 204  # Twice as slow as the trial.
    clock.stage("Start")(2, 2)
    assert shown["In all"][1] == pytest.approx(804, rel=0.15)
