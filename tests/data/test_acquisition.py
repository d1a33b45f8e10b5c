"""Sampling follows the acquisition, and fastMRI's protocol scores what its benchmark does."""

import numpy as np
import pytest
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

import unrollkit as uk
from tests.data.layouts import centred_fft, coil_images, write_calgary
from tests.data.writers import ismrmrd_xml, write_hdf5
from tests.tiny import samples, tiny
from unrollkit.operators.mri.masks import whole_lines
from unrollkit.training.evaluate import score_scan


def write_slices(folder, layout="", **more):
    """Three files of (slices, coils, 40, 24). Returns their root sums of squares."""
    folder.mkdir()
    images = [coil_images(seed, (24, 40, 24))[0][:, 10:13].swapaxes(0, 1) for seed in range(3)]
    for seed, each in enumerate(images):
        write_hdf5(folder / f"{seed}.h5", centred_fft(each, (2, 3)).astype("c8"), **more)
    if layout:
        (folder / "layout.yaml").write_text(layout)
    return [np.linalg.norm(each, axis=1) for each in images]


def is_whole(sample, axis):
    mask = sample.physics.mask.numpy()
    return (mask.any(axis) == mask.all(axis)).all()


@pytest.mark.parametrize("layout, readout", [("", 0), ("axes: [slice, coil, ky, kx]", 1)])
def test_slices_are_sampled_by_lines_along_their_readout(tmp_path, layout, readout):
    write_slices(tmp_path / "data", layout)
    data = {"path": tmp_path / "data", "rates": [4], "generated": 3, "simulation": "scanner"}
    measured, *generated = samples(tiny("mri", data=data), tmp_path, "train")
    assert is_whole(measured, readout) and measured.physics.mask.numpy().mean() == 0.25
    assert all(is_whole(sample, 0) or is_whole(sample, 1) for sample in generated)


def test_a_3d_scan_keeps_its_points_and_a_simulated_slice_does_not(tmp_path):
    write_calgary(tmp_path / "data", 3)
    (volume,) = samples(tiny("mri", data={"path": tmp_path / "data"}), tmp_path)
    (lone,) = samples(tiny("mri", data={"shape": [1, 32, 32]}), tmp_path)
    assert not is_whole(volume, 0) and not is_whole(volume, 1) and is_whole(lone, 0)


def test_lines_count_what_was_acquired_and_keep_the_centre():
    acquired = np.tile(np.arange(100) >= 20, (6, 1))
    lines = whole_lines(acquired, 0, 4, 3, np.random.default_rng(0))[0]
    assert lines.sum() == 20 and lines[47:54].all() and not lines[:20].any()
    with pytest.raises(uk.UnrollkitError, match="keeps 2 of 80 lines"):
        whole_lines(acquired, 0, 40, 3, np.random.default_rng(0))


@pytest.mark.parametrize(
    "stated",
    [
        {"reconstruction_rss": np.ones((3, 20, 20))},
        {"ismrmrd_header": ismrmrd_xml((40, 24, 1), (40, 24, 1), ((20, 20, 1), (20, 20, 1)))},
    ],
)
def test_fastmri_scores_the_middle_that_the_file_shows(tmp_path, stated):
    truths = write_slices(tmp_path / "data", **stated)
    (sample,) = samples(tiny("mri", protocol="fastmri", data={"path": tmp_path / "data"}), tmp_path)
    truth = truths[int(sample.name)][:, 10:30, 2:22]
    image = sample.physics.rss(sample.read("y"))
    scored, image = score_scan(lambda scan: [image], sample), image[0, 0, :, 10:30, 2:22].numpy()
    peak = {"data_range": truth.max()}
    ssim = np.mean(
        [structural_similarity(*pair, **peak) for pair in zip(truth, image, strict=True)]
    )
    assert scored.psnr == pytest.approx(peak_signal_noise_ratio(truth, image, **peak), abs=1e-3)
    assert scored.ssim == pytest.approx(ssim, abs=1e-4)
