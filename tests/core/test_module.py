"""`uk.partition` and `uk.Unrolled`, against dense matrices and deepinv's own solvers."""

import copy
import re
from pathlib import Path

import deepinv as dinv
import pytest
import torch
from torch import nn

import unrollkit as uk
from tests.tiny import RECIPE, TINY, samples, tiny
from unrollkit.data.simulate import scanner

SHAPE, BOX = (4, 6, 5), uk.Box((1, 2, 0), (2, 3, 4))


def matrix_physics(dtype=torch.float32):
    physics = dinv.physics.LinearPhysics(
        A=lambda x, **_: x.flatten(1) @ physics.matrix.T,
        A_adjoint=lambda y, **_: (y @ physics.matrix).view(-1, 1, *SHAPE),
    )
    physics.register_buffer("matrix", torch.randn(60, 120, dtype=dtype))
    return physics


def scene(kind, dtype=torch.float32):
    torch.manual_seed(0)
    maps = torch.randn(3, *SHAPE, dtype=torch.complex64)
    physics = {
        "ct": lambda: scanner(SHAPE, (9, 11), views=7),
        "mri": lambda: uk.CartesianMRI(torch.rand(SHAPE[1:]) < 0.6, maps),
        "radial": lambda: uk.NonCartesianMRI(4 * (torch.rand(80, 3) - 0.5), maps),
        "plain": lambda: matrix_physics(dtype),
    }[kind]()
    truth = torch.rand(1, getattr(physics, "channels", 1), *SHAPE, dtype=dtype)
    return truth, physics.A(truth), physics


def network(channels):
    return nn.Sequential(nn.Conv3d(channels, 2, 3, padding=1), nn.Tanh(), nn.Conv3d(2, channels, 1))


def dense(operator, like):
    return operator(torch.eye(like.numel()).view(-1, *like.shape[1:])).flatten(1).T.double()


@pytest.mark.parametrize("kind", ["ct", "mri", "radial", "plain"])
def test_the_true_box_solves_the_boxs_problem(kind):
    truth, y, physics = scene(kind)
    context = truth.clone()
    BOX.crop(context).normal_()  # What the context holds inside the box must not matter.
    part, patch = uk.partition(y, physics, BOX, context=context), BOX.crop(truth)
    A = dense(part.physics.A, patch)
    solved = torch.linalg.lstsq(A, part.y.flatten().double()).solution
    assert (solved - patch.flatten()).norm() < 2e-3 * patch.norm()
    normal = dense(part.physics.A_adjoint_A, patch)
    assert (normal - A.T @ A).norm() < 1e-3 * normal.norm()
    by_deepinv = part.physics.A_dagger(part.y, max_iter=200, tol=1e-7)
    assert (by_deepinv - patch).norm() < 0.02 * patch.norm()
    norm = torch.linalg.matrix_norm(dense(physics.A, truth), 2) ** 2
    assert part.physics.lipschitz == pytest.approx(float(norm), rel=0.02)


def test_the_module_is_equation_4_from_the_whole_scans_start():
    truth, y, physics = scene("plain")
    part, prior = uk.partition(y, physics, BOX, context=truth), network(1)
    x, scale, A = part.physics.start, part.physics.scale, part.physics
    for _ in range(2):
        x = scale * prior((x - 1.9 * A.A_adjoint(A.A(x) - part.y) / A.lipschitz) / scale)
    torch.testing.assert_close(uk.Unrolled(prior, 2)(part.y, A), x, atol=1e-4, rtol=1e-4)
    assert not torch.allclose(part.physics.start, BOX.crop(truth), atol=0.05)


def test_nothing_stale_is_used_after_a_change_in_place():
    truth, y, physics = scene("plain")
    net = uk.Unrolled(nn.Identity())

    def box():
        part = uk.partition(y, physics, BOX, context=truth)
        return net(part.y, part.physics)

    before = box()
    y *= 3
    truth *= 3
    torch.testing.assert_close(box(), 3 * before, atol=1e-4, rtol=1e-4)
    physics.matrix *= 4
    truth /= 4
    torch.testing.assert_close(box(), 0.75 * before, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("kind, on_box", [("plain", True), ("plain", False), ("mri", True)])
def test_gradcheck(kind, on_box):
    truth, y, physics = scene(kind, torch.float64)
    if on_box:
        part = uk.partition(y, physics, BOX, context=truth)
        y, physics = part.y, part.physics
    net = uk.Unrolled(network(truth.shape[1]), 2).to(torch.float64)
    weight = net.network[0].weight.detach().clone().requires_grad_()

    def run(y, weight):
        return torch.func.functional_call(net, {"network.0.weight": weight}, (y, physics))

    assert torch.autograd.gradcheck(run, (y.clone().requires_grad_(), weight), fast_mode=True)


def test_it_survives_state_dict_copies_and_compilation():
    truth, y, physics = scene("ct")
    part, net = uk.partition(y, physics, BOX, context=truth), uk.Unrolled(network(1))
    expected, other = net(part.y, part.physics), uk.Unrolled(network(1))
    other.load_state_dict(net.state_dict())
    assert isinstance(other, dinv.models.Reconstructor)
    for same in (other, copy.deepcopy(net).double(), torch.compile(net, backend="aot_eager")):
        torch.testing.assert_close(same(part.y, part.physics), expected)
    both = net(torch.cat([y, 2 * y]), physics)
    torch.testing.assert_close(both[1], 2 * both[0], atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("modality", ["cbct", "mri"])
def test_a_trained_module_gives_the_models_image(tmp_path, modality):
    changes = RECIPE | {"patch": "full", "inference.passes": 1, "refit.iterations": 0}
    if modality == "mri":
        changes |= {"data_step": "cg", "network.noise_input": True, "slab_depth": 8}
    model = uk.load(uk.train(f"smoke-{modality}", out=tmp_path, **TINY | changes).model_path)
    (sample,) = samples(tiny(modality, **changes), tmp_path)
    y = sample.read("y")
    expected = model._estimate(y, sample.physics, lambda stage: None)
    assert (model.module(y, sample.physics) - expected).norm() < 1e-3 * expected.norm()


def test_wrong_arguments_are_named():
    truth, y, physics = scene("ct")
    with pytest.raises(uk.UnrollkitError, match="context must be the whole volume"):
        uk.partition(y, physics, BOX, context=BOX.crop(truth))
    with pytest.raises(uk.UnrollkitError, match="reaches outside"):
        uk.partition(y, physics, uk.Box((3, 0, 0), (2, 2, 2)), context=truth)
    with pytest.raises(uk.UnrollkitError, match="must keep its input's shape"):
        uk.Unrolled(nn.Conv3d(1, 1, 3))(y, physics)


def test_the_readmes_training_loop_learns():
    readme = (Path(__file__).parents[2] / "README.md").read_text()
    (code,) = (
        text for text in re.findall(r"```python\n(.*?)```", readme, re.S) if "Unrolled" in text
    )
    assert len(code.splitlines()) <= 25
    torch.manual_seed(0)
    exec(code, names := {})
    part = uk.partition(names["y"], names["ct"], uk.Box((8, 8, 8), (8, 16, 16)), context=names["x"])
    truth = part.physics.box.crop(names["x"])
    trained = (names["net"](part.y, part.physics) - truth).norm()
    assert trained < 0.9 * (uk.Unrolled(nn.Identity())(part.y, part.physics) - truth).norm()
