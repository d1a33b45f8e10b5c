"""The whole method in a user's own loop: batches, H, deepinv's networks, tiles and files."""

import io
import json
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from deepinv.models import DRUNet
from deepinv.physics import Blur
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.data import DataLoader

import unrollkit as uk
from tests.core.test_module import BOX, SHAPE, dense, network, scene
from unrollkit.data.simulate import scanner
from unrollkit.operators.cone_beam.projector import Projector
from unrollkit.operators.contents import checksum


@pytest.mark.slow
def test_the_notebook_trains_saves_and_beats_fdk_on_a_larger_volume(monkeypatch):
    monkeypatch.setattr("matplotlib.pyplot.show", lambda: None)
    cells = json.loads((Path(__file__).parents[2] / "notebooks/own_loop.ipynb").read_text())[
        "cells"
    ]
    code = "\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")
    exec(code, names := {})
    assert names["loader"].num_workers == 2 and type(names["net"].network) is DRUNet
    assert names["psnr"]["Unrolled"] > names["psnr"]["FDK"] + 1


def close(actual, expected, share=1e-4):
    assert (actual.flatten() - expected.flatten()).norm() < share * expected.norm()


def drunet(dim=3):
    return DRUNet(1, 1, nc=(2, 2, 2, 2), nb=1, pretrained=None, dim=dim)


@pytest.mark.parametrize("filtered", [False, True])
def test_untied_networks_learned_steps_and_h_follow_the_equations(filtered, monkeypatch):
    truth, y, ct = scene("ct")
    y = y + 0.1 * torch.randn_like(y)
    H = uk.fit_normal(ct, (1, *SHAPE), filtered=filtered, probes=4)
    part = uk.partition(y, ct, BOX, truth, normal=H, start="fdk")
    priors = nn.ModuleList([network(1), network(1)])
    net = uk.Unrolled(priors, step_size=0.99, learn_steps=True)
    assert net.step_sizes.tolist() == pytest.approx([0.99] * 2)
    net.step_logits.data += torch.tensor([-1.0, 1.0])

    W = ct.ramp if filtered else lambda v: v
    L = torch.linalg.eigvalsh(dense(lambda x: ct.A_adjoint(W(ct.A(x))), truth))[-1].float()
    x, scale = BOX.crop(ct.fdk(y)), ct.fdk(y).abs().quantile(0.995)
    for prior, step in zip(priors, net.step_sizes, strict=True):
        gradient = H(BOX.embed(x - BOX.crop(truth), SHAPE)) + ct.A_adjoint(W(ct.A(truth) - y))
        x = scale * prior((x - step / L * BOX.crop(gradient)) / scale)

    monkeypatch.delattr(Projector, "run")
    close(out := net([part]), x, 1e-3)
    out.sum().backward()
    assert net.step_logits.grad.all()
    with pytest.raises(uk.UnrollkitError, match="H was fitted with"):
        uk.Unrolled(priors, filtered=not filtered)([part])


def test_a_batch_of_different_scans_gives_each_its_own_result():
    truth, y, ct = scene("ct")
    other, moved = scanner(SHAPE, (8, 12), views=4), uk.Box((2, 0, 1), BOX.shape)
    parts = [uk.partition(y, ct, BOX, truth), uk.partition(other.A(9 - truth), other, moved, truth)]
    net = uk.Unrolled(network(1), 2)
    close(net(parts), torch.cat([net(part.y, part.physics) for part in parts]))
    same_operator = uk.partition(ct.A(1 - truth), ct, BOX, 1 - truth)
    with pytest.raises(uk.UnrollkitError, match="not this partition's own"):
        net(same_operator.y, parts[0].physics)
    with pytest.raises(uk.UnrollkitError, match="one shape"):
        net([parts[0], uk.partition(y, ct, uk.Box((0, 0, 0), (1, 2, 2)), truth)])


@pytest.mark.parametrize("dims", [2, 3])
def test_a_deepinv_denoiser_is_called_as_it_is(dims):
    truth, y, ct = scene("ct")
    part, denoiser = uk.partition(y, ct, BOX, truth), drunet(dims)
    x = uk.Unrolled(nn.Identity(), 1)([part]) / part.physics.scale
    expected = denoiser(x[0].transpose(0, 1), 0.05) if dims == 2 else denoiser(x, 0.05)
    close(uk.Unrolled(denoiser, 1, sigma=0.05)([part]), expected * part.physics.scale)


@pytest.mark.parametrize("kind", ["ct", "mri", "radial"])
def test_a_pickled_partition_needs_no_whole_volume_and_its_step_reads_no_value(kind):
    truth, y, physics = scene(kind)
    H = uk.fit_normal(physics, truth.shape[1:], probes=2)
    net = uk.Unrolled(network(truth.shape[1]), 2, learn_steps=True)
    parts = [uk.partition(y, physics, BOX, truth, normal=normal) for normal in (None, H)]
    shapes, calls = [], []

    class Watching(pickle.Pickler):
        def persistent_id(self, value):
            shapes.append(value.shape if torch.is_tensor(value) else None)

    class Counting(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            calls.append(function.__name__)
            return function(*args, **kwargs or {})

    Watching(file := io.BytesIO()).dump(parts)
    copies = pickle.loads(file.getvalue())
    assert y.shape in shapes and truth.shape not in shapes
    assert copies[1].physics._fitted[0].modulation.shape == BOX.shape
    with Counting():
        (out := net(copies)).sum().backward()
    assert "convolution.default" in calls and not any("local_scalar" in name for name in calls)
    close(out, net(parts), 1e-6)
    close(net(copies[0].y, copies[0].physics), out[0])


@pytest.mark.parametrize("kind", ["ct", "mri", "radial", "plain"])
def test_partitions_from_the_cpu_run_on_the_networks_device(kind):
    """Meta tensors stand in for a GPU's: they hold no value to read, and mix with no others."""
    truth, y, physics = scene(kind)
    if kind == "plain":
        y = (physics := Blur(torch.rand(1, 1, 3, 3, 3), padding="circular"))(truth)
    H = uk.fit_normal(physics, truth.shape[1:], probes=2)
    parts = [uk.partition(y, physics, BOX, truth, normal=normal) for normal in (None, H)]
    net = uk.Unrolled(network(truth.shape[1]), 2, learn_steps=True).to("meta")
    net(parts).sum().backward()
    assert net.step_logits.grad.is_meta and not physics.A(truth).is_meta


def test_a_loader_with_workers_gives_lists_of_partitions_of_deepinvs_own_operator():
    blur, x = Blur(torch.rand(1, 1, 3, 3, 3), padding="circular"), torch.rand(1, 1, *SHAPE)
    parts = [uk.partition(blur(n * x), blur, BOX, n * x) for n in (1, 2)]
    (batch,) = DataLoader(parts, batch_size=2, num_workers=1, timeout=60)
    net = uk.Unrolled(network(1), 2)
    close(net(batch), net(parts), 1e-6)


def test_arrays_and_operators_that_change_unseen_leave_nothing_stale():
    truth, y, mri = scene("mri")
    net, mask = uk.Unrolled(nn.Identity(), 2), torch.rand(SHAPE[1:]) < 0.7
    first = uk.partition(y, mri, BOX, truth)
    before = net([first])
    truth.numpy()[:] = truth.flip(-1).numpy()
    y.numpy()[:] = mri.A(truth, mask=mask).numpy()
    fresh = uk.CartesianMRI(mask, mri.coil_maps.clone())
    expected = net([uk.partition(2 * y, fresh, BOX, 2 * truth)]) / 2
    close(net([uk.partition(y, mri, BOX, truth)]), expected)
    assert torch.equal(net([first]), before)


def test_a_checksum_tells_moved_values_apart():
    rng = np.random.default_rng(0)
    x = torch.tensor(rng.random((1, 1, 12, 20, 20)) < 0.1).float()
    others = [x.flip(2), x.flip(4), x.mT, x.roll(1, 3), -x, 2 * x, x.double(), x + 0j]
    assert len({checksum(each) for each in [x, x.clone(), *others]}) == 1 + len(others)


def test_what_requires_a_gradient_gets_one_or_is_refused():
    truth, y, physics = scene("plain", torch.float64)
    net = uk.Unrolled(network(1), 2).double()

    def run(y, context, start):
        parts = [uk.partition(y, physics, BOX, context, start=each) for each in (None, start)]
        return net(parts), parts[0].y

    inputs = [each.clone().requires_grad_() for each in (y, truth, truth + 1)]
    assert torch.autograd.gradcheck(run, inputs, fast_mode=True)
    with pytest.raises(uk.UnrollkitError, match="none passes through the start tv"):
        uk.partition(inputs[0], physics, BOX, truth, start="tv")
    physics.matrix.requires_grad_()
    with pytest.raises(uk.UnrollkitError, match="requires a gradient"):
        net(y, physics)


@pytest.mark.filterwarnings("ignore:The model predicts")
@pytest.mark.parametrize("untied", [False, True])
def test_a_saved_network_keeps_the_start_and_the_steps_that_it_was_trained_with(tmp_path, untied):
    def make():
        return nn.Sequential(nn.Conv3d(1, 1, 1), nn.BatchNorm3d(1))

    def unrolled(**options):
        prior = nn.ModuleList([make(), make()]) if untied else make()
        return uk.Unrolled(prior, 2, 0.99, learn_steps=True, **options)

    truth, y, ct = scene("ct")
    H, net = uk.fit_normal(ct, (1, *SHAPE), probes=2), unrolled()
    net([uk.partition(y, ct, BOX, truth, normal=H, start="fdk")])
    net.step_logits.data += 1
    uk.save(net, tmp_path / "mine.safetensors")
    stated, restored = unrolled(start="fdk", filtered=False), unrolled()
    stated.load_state_dict(dict(net.state_dict()))
    restored.load_state_dict(net.state_dict())
    expected, model = stated.eval()(y, ct), uk.load(tmp_path / "mine.safetensors", network=make)
    for same in (restored.eval(), model.module, model.reconstruct):
        close(same(y, ct), expected)
    # This network takes each voxel alone, so tiles change nothing.
    close(net_in_tiles := model._estimate(y, ct, lambda _: None, tile=(2, 3, 3)), expected)
    assert uk.reconstruct(uk.Scan(y, ct), net, tile=(2, 3, 3), device="cpu").x.shape == truth.shape
    assert net.training and not net_in_tiles.requires_grad
    with pytest.raises(uk.UnrollkitError, match="network=make"):
        uk.load(tmp_path / "mine.safetensors")
    with pytest.raises(uk.UnrollkitError, match="do not fit"):
        uk.load(tmp_path / "mine.safetensors", network=lambda channels, dims: network(channels))


@pytest.mark.filterwarnings("ignore:The model predicts")
def test_the_network_sees_no_more_than_a_tile():
    _, y, mri = scene("mri")
    prior, seen = network(2), set()
    prior.register_forward_hook(lambda _, inputs, out: seen.add(out.shape[2:]))
    uk.reconstruct(uk.Scan(y, mri), uk.Unrolled(prior.requires_grad_(False)), tile=(2, 4, 99))
    assert seen == {(2, 4, 5)}
    with pytest.raises(uk.UnrollkitError, match="cannot be used"):
        uk.reconstruct(uk.Scan(y, mri), "rss", device="gpu")


def test_a_network_trained_from_given_volumes_asks_for_their_function():
    truth, y, ct = scene("ct")
    part, net = uk.partition(y, ct, BOX, truth, start=2 * ct.fdk(y)), uk.Unrolled(network(1))
    net([part])
    with pytest.raises(uk.UnrollkitError, match="start=function"):
        net(y, ct)
    told = uk.Unrolled(net.network, start=lambda y, physics: 2 * physics.fdk(y))
    close(told([uk.partition(y, ct, BOX, truth)]), net([part]))


def test_a_tuned_shipped_model_is_saved_as_a_model(tmp_path):
    _, y, mri = scene("mri")
    net = uk.load("mri").module
    for weight in net.parameters():
        weight.data *= 0.9
    uk.save(net, tmp_path / "tuned.safetensors")
    close(uk.load(tmp_path / "tuned.safetensors").module(y, mri), net(y, mri))
