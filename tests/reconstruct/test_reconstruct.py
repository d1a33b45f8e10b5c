"""`uk.reconstruct`, its held-out scores and its TV, against the ground truth."""

import json

import numpy as np
import pytest
import torch
from safetensors import safe_open
from safetensors.torch import load_file, save_file

import unrollkit as uk
from unrollkit.core.data_term import DataTerm
from unrollkit.data import objects, simulate
from unrollkit.operators.cone_beam.subsets import OrderedSubsets
from unrollkit.reconstruct.held_out import split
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
    save_file(weights | {"m_tail.weight": -6 * weights["m_tail.weight"]}, path, metadata)
    return path


@pytest.mark.parametrize("make, name", [(ct_scan, "cbct"), (mri_scan, "mri"), (radial_scan, "mri")])
def test_tv_wins_over_a_spoiled_model_at_near_its_best_weight(tmp_path, monkeypatch, make, name):
    monkeypatch.chdir(tmp_path)
    scan, bad = make(), spoiled(name, tmp_path / name)  # A file of that name wins.
    result = uk.reconstruct(scan)
    assert result.method == "tv" and result.held_out["tv"] < result.held_out[name]
    others = [uk.reconstruct(scan, "tv", tv_weight=result.tv_weight * f).x for f in (0.4, 1, 2.5)]
    assert torch.equal(result.x, others[1])
    assert decibels(result.x, scan) > max(decibels(x, scan) for x in others) - 0.4
    with pytest.warns(UserWarning, match="worse than its own start"):
        uk.reconstruct(scan, uk.load(bad))


@pytest.mark.parametrize("make, name", [(noisy_ct_scan, "cbct"), (mri_scan, "mri")])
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
    parts = split(scan.y, scan.physics)
    kept, left = parts.physics.mask.numpy(), parts.left_physics.mask.numpy()
    assert ((kept ^ left) == mask).all() and kept[22:27, 22:27].all()
    assert 0.03 < left.sum() / mask.sum() < 0.14
    assert seed == 0 or (left == left.any(1, keepdims=True) & left.any(0)).all()
    assert torch.equal(parts.y + parts.left_y, scan.y)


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
    assert list(last) == [*(f"{name}, held out" for name in stages), *stages]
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
