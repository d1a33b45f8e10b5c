"""The varied MRI simulation, the refined coil maps, and models that ignore the maps' phase."""

import numpy as np
import pytest
import torch

import unrollkit as uk
from tests.tiny import TINY, samples, tiny
from unrollkit.data import mri_scanner, objects
from unrollkit.operators.fourier import fft2c, to_complex
from unrollkit.operators.mri.coils import estimate_coil_maps, low_resolution_maps
from unrollkit.settings.resolve import resolve


def test_masks_are_of_every_kind_with_a_full_centre_and_near_the_rate():
    masks = [mri_scanner.draw_mask((64, 60), 4, 6, np.random.default_rng(n)) for n in range(60)]
    assert all(mask[30:35, 28:33].all() and 0.14 < mask.mean() < 0.42 for mask in masks)
    lines = [mask for mask in masks if (mask == mask.any(0) & mask.any(1, keepdims=True)).all()]
    assert 20 < len(lines) < 45
    ends = [(mask[:, 30] if mask[32].all() else mask[32])[:23] for mask in lines]
    gaps = [np.diff(np.flatnonzero(end)) for end in ends]
    assert {len(set(each)) == 1 for each in gaps if len(each) > 1} == {True, False}
    partial = [min(m[:7].sum(), m[-7:].sum(), m[:, :7].sum(), m[:, -7:].sum()) == 0 for m in masks]
    assert any(p for p, m in zip(partial, masks, strict=True) if not any(m is x for x in lines))


def test_generated_scans_vary_and_their_targets_explain_them(tmp_path):
    changes = {"data.simulation": "scanner", "data.noise": 0.25, "data.generated": 14}
    scans = samples(tiny("mri", **changes, **{"data.shape": [4, 32, 32]}), tmp_path, "train")
    errors = [
        float((s.physics.A(s.read("target")) - s.read("y")).norm() / s.read("y").norm())
        for s in scans
    ]
    assert np.median(errors) < 0.15
    assert len({len(s.physics.coil_maps) for s in scans}) > 2
    assert {s.volume_shape[0] for s in scans} == {1, 4}
    assert np.std([float(to_complex(s.read("target")).sum().angle()) for s in scans]) > 1


def test_refined_maps_explain_the_coil_images_better():
    def unexplained(estimate, seed):
        rng = np.random.default_rng(seed)
        brain = objects.generate("brain", (1, 64, 64), 1, rng)
        images = torch.stack(list(mri_scanner.coil_images(brain, 10, rng)))
        mask = np.broadcast_to(abs(np.arange(64) - 32)[:, None] < 6, (64, 64))
        maps = estimate(fft2c(images) * torch.tensor(mask), mask)
        return float((images - maps * (maps.conj() * images).sum(0)).norm() / images.norm())

    refined, plain = (
        sum(unexplained(f, n) for n in range(4)) for f in (estimate_coil_maps, low_resolution_maps)
    )
    assert refined < 0.7 * plain


@pytest.mark.parametrize("modality", ["mri", "radial"])
def test_a_new_models_image_turns_with_the_maps_phase(tmp_path, modality):
    keys = ("network.remove_phase", "network.noise_input", "data_step", "start", "flips")
    changes = {key: resolve(f"demo-{modality}", {}).flat()[key] for key in keys}
    trained = uk.load(uk.train(f"smoke-{modality}", out=tmp_path, **TINY | changes).model_path)
    (sample,) = samples(tiny(modality, **changes), tmp_path)
    y, physics, turn = sample.read("y"), sample.physics, np.exp(2j)
    sampling = physics.mask if modality == "mri" else physics.trajectory
    for model in (trained, uk.load("mri")):
        x = to_complex(model.reconstruct(y, physics))
        turned = to_complex(model.reconstruct(y, type(physics)(sampling, physics.coil_maps * turn)))
        assert (turned * turn - x).norm() < 2e-3 * x.norm()
