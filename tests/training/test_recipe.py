"""The parts of the demo's recipe, each against something independent."""

import numpy as np
import pytest
import torch
from scipy.ndimage import uniform_filter

import unrollkit as uk
from tests.tiny import TINY, samples, tiny
from unrollkit.core.networks.drunet.pretrained import flatten
from unrollkit.core.prior import FLIPS
from unrollkit.data.catalog import catalog
from unrollkit.data.objects import KINDS, close_up, crop, generate
from unrollkit.data.simulate import scanner
from unrollkit.operators.box import Box
from unrollkit.operators.cone_beam.ramp import ramp
from unrollkit.reconstruct import problem as scans
from unrollkit.reconstruct.denoiser import Denoiser
from unrollkit.settings.resolve import resolve
from unrollkit.training import evaluate
from unrollkit.training.optimiser import Optimiser, orthogonalised


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    return tmp_path_factory.mktemp("runs")


@pytest.mark.parametrize("cap", [0.08, 0.3, 0.5])
def test_the_capped_ramp_has_its_response(cap):
    impulse = torch.zeros(1, 1, 2001)
    impulse[..., 1000] = 1
    response = np.abs(np.fft.rfft(ramp(impulse, cap)[0, 0].numpy()))
    np.testing.assert_allclose(response, np.minimum(np.fft.rfftfreq(2001), cap), atol=2e-4)


def test_a_box_takes_its_operators_cap():
    ct, box = scanner((6, 12, 12), (10, 20), 5)._with_capped_ramp(1), Box((1, 2, 3), (3, 5, 4))
    patch = torch.rand(1, 1, *box.shape)
    whole = ct.A_adjoint(ramp(ct.A(box.embed(patch, (6, 12, 12))), 5 / (np.pi * 20)))
    torch.testing.assert_close(ct.restrict(box).filtered_normal(patch), box.crop(whole))


class Spy(torch.nn.Identity):
    def forward(self, x):
        self.seen = x
        return x


def test_the_turns_differ_and_are_undone():
    denoiser, x, seen = Denoiser(tiny(), 1, Spy()), torch.rand(1, 1, 8, 8, 16), set()
    for turn in range(FLIPS):
        torch.testing.assert_close(denoiser(x, turn), 1.1 * x)
        seen.add(denoiser.network.seen.numpy().tobytes())
    assert len(seen) == 16


@pytest.mark.parametrize("patch, size", [("8x8x8", (3, 3, 3)), ("8x8", (1, 3, 3))])
def test_the_network_sees_detail_amplified(patch, size):
    denoiser = Denoiser(tiny(patch=patch, **{"network.sharpen": 7}), 1, Spy())
    x = torch.rand(1, 1, 8, 8, 8)
    denoiser(x)
    mean = uniform_filter(x[0, 0].numpy(), size, mode="nearest")
    expected = mean + 7 * (x[0, 0].numpy() - mean)
    np.testing.assert_allclose(denoiser.network.seen.reshape(8, 8, 8), expected, atol=1e-5)


def test_non_negativity_passes_gradients_and_spares_mri():
    x = torch.randn(1, 1, 8, 8, 8, requires_grad=True)
    out = Denoiser(tiny(non_negative=True), 1)(x)
    assert torch.equal(out, x.clamp(min=0))
    assert torch.equal(torch.autograd.grad(out.sum(), x)[0], torch.ones_like(x))
    assert torch.equal(Denoiser(tiny("mri", non_negative=True), 1)(x), x)


@pytest.mark.parametrize("shape", [(8, 40), (40, 8)])
def test_muon_steps_as_torchs_does(shape):
    generator = torch.Generator().manual_seed(0)
    ours, theirs, last = (torch.nn.Parameter(torch.zeros(shape)) for _ in range(3))
    settings = tiny(optimiser="muon", lr=0.01, final_lr=0.01, clip_norm=None)
    optimiser = Optimiser(settings, torch.nn.ParameterList([ours, last]), 1)
    reference = torch.optim.Muon([theirs], lr=0.1, weight_decay=0, momentum=0.9)
    for index in range(3):
        ours.grad = torch.randn(shape, generator=generator)
        theirs.grad = ours.grad.clone()
        optimiser.step(index)
        reference.step()
    assert (ours - theirs).norm() < 0.05 * theirs.norm()
    assert (torch.linalg.svdvals(orthogonalised(ours.grad)) - 1).abs().max() < 0.35


def test_the_average_stands_in_for_the_weights_only_meanwhile():
    weight, values = torch.nn.Parameter(torch.zeros(3)), []
    optimiser = Optimiser(tiny(average=0.5, lr=0.1), torch.nn.ParameterList([weight]), 1)
    for index in range(3):
        weight.grad = torch.ones(3)
        optimiser.step(index)
        values.append(weight.detach().clone())
    with optimiser.averaged():
        torch.testing.assert_close(weight.data, (values[0] + values[1]) / 4 + values[2] / 2)
    assert torch.equal(weight.data, values[2])


@pytest.mark.parametrize("modality", ["cbct", "mri"])
def test_the_tv_start_beats_least_squares_at_low_and_high_noise(out, modality):
    for noise in (0.05, 0.2):
        errors = []
        for start in ("tv", "least_squares"):
            settings = tiny(
                modality,
                start=start,
                **{
                    "data.noise": noise,
                    "data.shape": [16, 32, 32],
                    "data.detector": [24, 48],
                    "data.views": [16],
                    "tv_start.iterations": 12,
                },
            )
            (sample,) = samples(settings, out)
            errors.append((sample.read("start") - sample.read("target")).norm())
        assert errors[0] < errors[1]


@pytest.mark.parametrize("gains, passes", [((0.3, 0.2), 2), ((0.5, -0.1), 1), ((0.01, 0.02), 1)])
def test_the_second_pass_runs_only_where_validation_gains(tmp_path, monkeypatch, gains, passes):
    score = evaluate.score_scan

    def steered(method, sample, *rest):
        scored = score(method, sample, *rest)
        if len(scored.passes) == 2:
            scored.passes[1][0] = scored.passes[0][0] + gains[sample.label == "6_views"]
        return scored

    monkeypatch.setattr(evaluate, "score_scan", steered)
    changes = {"inference.passes": "auto", "data.views": [4, 6], "steps": 1}
    run = uk.train("smoke-cbct", out=tmp_path, **TINY | changes)
    assert uk.load(run.model_path).settings["inference.passes"] == passes
    assert ("first_pass_psnr" in run.metrics) == (passes == 2)
    assert run.metrics["second_pass_gain"] == pytest.approx(np.mean(gains))


@pytest.mark.parametrize("kind", KINDS)
def test_generated_objects_are_seeded_varied_and_not_empty(kind):
    a, again, b = (generate(kind, (16, 32, 24), 1, np.random.default_rng(n)) for n in (0, 0, 1))
    assert torch.equal(a, again) and not torch.equal(a, b)
    assert a.shape == (16, 32, 24) and a.min() >= 0 and 0.1 < a.max() < 3


@pytest.mark.parametrize("modality", ["cbct", "mri"])
def test_generated_objects_join_training_alone_and_are_said_to(out, tmp_path, modality):
    for index in range(3):
        np.save(tmp_path / f"{index}.npy", np.random.default_rng(index).random((8, 16, 16)))
    demo, own = (resolve(f"demo-{modality}", given) for given in ({}, {"data.path": tmp_path}))
    assert own.data.generated > 0
    assert {key for key, value in own.flat().items() if value != demo.flat()[key]} == {"data.path"}
    changes = {"data.path": tmp_path, "data.generated": 2}
    plain, more = (catalog(tiny(modality, **changes | {"data.generated": n})) for n in (0, 2))
    assert (plain.fingerprint, plain.split) == (more.fingerprint, more.split)
    assert len(samples(tiny(modality, **changes), out, "train")) == 3
    run = uk.train(f"smoke-{modality}", out=out, **TINY | changes)
    assert any("2 generated objects" in note for note in run.notes)
    assert run.metrics["voxels_seen"] == 4 * 2 * 8**3 and run.metrics["reconstruct_seconds"] > 0


def test_flattened_kernels_act_on_a_slice_as_the_3d_ones_on_its_copies():
    x, functional = torch.randn(1, 2, 6, 6), torch.nn.functional
    stack = x[:, :, None].expand(1, 2, 4, 6, 6)
    kernel, strided = torch.randn(2, 2, 3, 3, 3), torch.randn(2, 2, 2, 2, 2)
    flat = functional.conv2d(x, flatten(kernel, "m_head.weight"))
    torch.testing.assert_close(flat, functional.conv3d(stack, kernel)[:, :, 0])
    flat = functional.conv_transpose2d(x, flatten(strided, "m_up1.0.weight"), stride=2)
    torch.testing.assert_close(flat, functional.conv_transpose3d(stack, strided, stride=2).mean(2))


def test_cropping_changes_only_its_own_objects_and_leaves_flat_faces():
    whole, some = (catalog(tiny(data={"generated": 20, "cropped": c})).generated for c in (0, 0.5))
    changed = [a.content != b.content for a, b in zip(whole, some, strict=True)]
    assert changed == [item.cropped for item in some] and 4 < sum(changed) < 16
    profile = crop(torch.ones(32, 8, 8), 2, np.random.default_rng(0)).view(16, -1).mean(1)
    assert set(profile.round(decimals=4).tolist()) == {0, 1} and profile[0] == profile[-1] == 0


def test_zooming_changes_only_its_own_objects_and_brings_them_to_the_border():
    whole, some = (catalog(tiny(data={"generated": 20, "zoomed": z})).generated for z in (0, 0.5))
    changed = [a.content != b.content for a, b in zip(whole, some, strict=True)]
    assert changed == [item.zoomed for item in some] and 4 < sum(changed) < 16
    far, near = (
        torch.stack([make("brain", (4, 32, 32), 1, np.random.default_rng(n)) for n in range(8)])
        for make in (generate, close_up)
    )
    assert far.shape == near.shape
    assert near[..., [0, -1]].mean() > 3 * far[..., [0, -1]].mean()


def test_the_refit_explains_the_measurements(out):
    changes = {"refit.iterations": 15}
    (sample,) = samples(tiny(**changes), out)
    problem, truth = sample.problem(), sample.read("target")
    corrected = scans.refitted(sample.settings, problem.term, problem.y, truth / 2)
    before, after = ((sample.physics.A(x) - problem.y).norm() for x in (truth / 2, corrected))
    assert after < before / 3


def test_a_poor_approximation_does_not_spoil_conjugate_gradients_on_the_volume(tmp_path):
    run = uk.train("smoke-radial", approximation=True, steps=2, out=tmp_path)
    assert run.metrics["fit_error_probes"] > 0.5
    assert run.psnr > run.metrics["start_psnr"] - 0.1
