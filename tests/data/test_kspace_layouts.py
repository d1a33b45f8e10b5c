"""K-space whose layout is not the usual one, or is not stated."""

import re

import numpy as np
import pytest
import scipy.io

from tests.data.layouts import centred_fft, coil_images
from tests.data.writers import ismrmrd_xml, write_bart, write_hdf5, write_matlab_73
from unrollkit.errors import UnrollkitError
from unrollkit.io.discover import discover
from unrollkit.io.kspace import evidence
from unrollkit.io.scans import read_scan

IMAGES, MAGNITUDE = coil_images(shape=(7, 22, 27), coils=5)
HYBRID, KSPACE = centred_fft(IMAGES, (2, 3)), centred_fft(IMAGES, (1, 2, 3))
FASTMRI, PLANE = HYBRID.swapaxes(0, 1), MAGNITUDE[3:4]
FRAMES = centred_fft(np.stack([np.roll(IMAGES[:, 3], t, 1) for t in range(-2, 2)], 1), (2, 3))
FILM = np.stack([np.roll(MAGNITUDE[3], t, 0) for t in range(-2, 2)])
POINTS = np.random.default_rng(0).random((22, 27)) < 0.3
POINTS[9:14, 11:16] = True


def pairs(array, axis=-1):
    return np.stack([array.real, array.imag], axis)


def save(path, array):
    savers = {".npy": np.save, ".h5": write_hdf5, ".cfl": write_bart}
    savers.get(path.suffix, lambda path, array: scipy.io.savemat(path, {"raw": array}))(path, array)
    return path


def assert_reads(path, truth):
    scan = read_scan(path)
    np.testing.assert_allclose(scan.target[0, 0], truth, atol=1e-3)
    (source,) = discover(path.parent)
    assert (source.shape, source.has_target, source.notes) == (truth.shape, True, scan.notes)
    return scan


def in_bart(kspace, dimension):
    """(coils, planes, a, b) with the planes in one of BART's dimensions."""
    return np.expand_dims(kspace.transpose(2, 3, 0, 1), (2, *range(4, dimension)))


@pytest.mark.parametrize(
    ("name", "array", "truth"),
    [
        ("a.h5", pairs(FASTMRI), MAGNITUDE),
        ("a.h5", pairs(HYBRID[1]), abs(IMAGES[1])),
        ("a.cfl", in_bart(HYBRID, 13), MAGNITUDE),
        ("a.cfl", in_bart(FRAMES, 10), FILM),
        ("a.mat", np.moveaxis(HYBRID[:, 3], 0, 2), PLANE),
        ("a.mat", np.moveaxis(KSPACE, 0, 3), MAGNITUDE),
        ("a.mat", KSPACE[1], abs(IMAGES[1])),
        ("a.npy", HYBRID[1, 3], abs(IMAGES[1, 3:4])),
    ],
)
def test_layouts_that_the_values_settle(tmp_path, name, array, truth):
    assert "Its axes are taken as" in assert_reads(save(tmp_path / name, array), truth).notes[0]


UNSHIFTED = np.fft.fft2(IMAGES[:, 3], norm="ortho")


@pytest.mark.parametrize(
    ("name", "array", "seems", "truth"),
    [
        ("a.h5", np.moveaxis(HYBRID, 0, 3), "size 22 and 27", MAGNITUDE),
        ("a.npy", np.moveaxis(HYBRID[:, 3], 0, 2), "size 22 and 27", PLANE),
        ("a.npy", np.moveaxis(KSPACE, 0, 3), "size 7 and 22 and 27", MAGNITUDE),
        ("a.mat", HYBRID[:, 3], "size 22 and 27", PLANE),
        ("a.npy", FRAMES, "size 22 and 27", FILM),
        ("a.npy", HYBRID, "size 22 and 27", MAGNITUDE),
        ("a.npy", KSPACE[1], "size 7 and 22 and 27", abs(IMAGES[1])),
        ("a.cfl", HYBRID.transpose(2, 3, 1, 0), "size 22 and 27", MAGNITUDE),
        ("a.h5", FRAMES, "frames where coils are expected", FILM),
        (
            "a.npy",
            FRAMES[1],
            "frames where",
            abs(np.fft.fftshift(np.fft.ifft2(FRAMES[1], norm="ortho"), (1, 2))),
        ),
        ("a.npy", IMAGES[:, 3], "an image", PLANE),
        ("a.cfl", np.moveaxis(IMAGES, 0, 3), "an image", MAGNITUDE),
        ("a.npy", UNSHIFTED, "DC in the corner", PLANE),
        ("a.npy", np.fft.fftshift(UNSHIFTED, (1, 2)), "four corners", PLANE),
        ("a.npy", pairs(HYBRID[:, 3]), "real values", PLANE),
        ("a.h5", pairs(HYBRID[1], 1)[..., 1:], "real values", None),
        ("a.h5", np.moveaxis(HYBRID, 0, 3).copy().view("f4"), "four corners", MAGNITUDE),
    ],
)
def test_other_layouts_are_refused_with_the_lines_that_read_them(
    tmp_path, name, array, seems, truth
):
    path = save(tmp_path / name, array)
    with pytest.raises(UnrollkitError, match=seems):
        discover(tmp_path)
    with pytest.raises(UnrollkitError, match="in a.layout.yaml") as refusal:
        read_scan(path)
    lines = re.findall(r"`(\w+: .*?)`", str(refusal.value))
    (tmp_path / "a.layout.yaml").write_text("\n".join(lines))
    if truth is None:
        assert read_scan(path).y.shape[-2:] == (22, 26) and "real_imag" in lines[0]
    else:
        assert not any("seems" in note for note in assert_reads(path, truth).notes)


def test_a_strong_coil_in_the_middle_is_no_peak_of_kspace(tmp_path):
    images, _ = coil_images(shape=(3, 22, 27), coils=15)
    images *= np.where(np.arange(15) == 7, 4, 1)[:, None, None, None]
    path = save(tmp_path / "a.h5", centred_fft(images, (2, 3)).swapaxes(0, 1))
    assert_reads(path, np.linalg.norm(images, axis=0))


def test_a_large_file_is_judged_by_its_middle(tmp_path, monkeypatch):
    monkeypatch.setattr(evidence, "_MAX_VALUES", 4000)
    assert_reads(save(tmp_path / "a.npy", KSPACE), MAGNITUDE)
    with pytest.raises(UnrollkitError, match="seems to be"):
        read_scan(save(tmp_path / "a.npy", np.moveaxis(KSPACE, 0, 3).copy()))


@pytest.mark.parametrize("turns", [0, 3], ids=["radial", "spiral"])
@pytest.mark.parametrize("name", ["a.npy", "a.cfl", "a.h5", "a.mat"])
def test_non_cartesian_data_are_refused(tmp_path, name, turns):
    radius = np.linspace(0 if turns else -11, 11, 45)
    k = radius * np.exp(1j * (2.4 * np.arange(19)[:, None] + turns * radius / 2))
    y, x = (
        np.exp(-2j * np.pi * part[..., None] * (np.arange(n) - n // 2) / n)
        for part, n in ((k.real, 22), (k.imag, 27))
    )
    arms = np.einsum("cyx,asy,asx->cas", IMAGES[:, 3], y, x, optimize=True)
    array = {"a.npy": arms, "a.cfl": arms.T[None], "a.h5": arms[None], "a.mat": arms.T}[name]
    with pytest.raises(UnrollkitError, match="radial or spiral"):
        read_scan(save(tmp_path / name, array))


def test_one_layout_file_serves_a_folder_and_picks_a_frame(tmp_path):
    both = np.stack([0.5 * KSPACE, KSPACE]).transpose(3, 4, 1, 2, 0)
    write_hdf5(tmp_path / "a.h5", 0, raw=both)
    layout = tmp_path / "layout.yaml"
    layout.write_text("variable: raw\naxes: [ky, kz, Coils, kx, frame]")
    with pytest.raises(UnrollkitError, match=r"2 volumes.*`axes: \[ky, kz, coil, kx, 0\]`"):
        discover(tmp_path)
    layout.write_text("variable: raw\naxes: [ky, kz, coil, kx, 1]\nvoxel_size: [3, 2, 1]")
    assert assert_reads(tmp_path / "a.h5", MAGNITUDE).voxel_size == (3, 2, 1)
    assert layout in discover(tmp_path)[0].files


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("axes: [coil, ky, kx]", "Name every axis"),
        ("axes: [coil, ky, ky, kx]", "each axis once"),
        ("axes: [coil, 7, ky, kx]", "inside its axis"),
        ("axes: [coil, real_imag, ky, kx]", "values are complex"),
        ("axes: [coil, spoke, ky, kx]", "axes must be a list"),
        ("axis: [coil]", "Did you mean axes"),
        ("air: 0", "Unknown key .*'air'.*Valid choices: .*axes"),
        ("format_version: 2", "the only version"),
        ("voxel_size: [1, 0, 1]", "three positive"),
    ],
)
def test_a_wrong_layout_file_is_named(tmp_path, text, message):
    (tmp_path / "a.layout.yaml").write_text(text)
    with pytest.raises(UnrollkitError, match=message):
        read_scan(save(tmp_path / "a.npy", KSPACE))


def test_matlab_files_among_others(tmp_path):
    kspace = np.moveaxis(KSPACE, 0, 3)
    write_matlab_73(tmp_path / "a.mat", data=kspace, weights=MAGNITUDE)
    scipy.io.savemat(tmp_path / "notes.mat", {"mask": MAGNITUDE, "who": "me"})
    assert_reads(tmp_path / "a.mat", MAGNITUDE)
    scipy.io.savemat(tmp_path / "a.mat", {"data": kspace, "maps": IMAGES}, do_compression=True)
    with pytest.raises(UnrollkitError, match=r"2 complex arrays.*data \(7×22×27×5\)"):
        read_scan(tmp_path / "a.mat")
    (tmp_path / "a.layout.yaml").write_text("variable: data")
    assert_reads(tmp_path / "a.mat", MAGNITUDE)


ROWS = np.tile((np.arange(22) % 2 | (abs(np.arange(22) - 11) < 3))[:, None] > 0, 27)
GAPS = np.tile(np.arange(27) % 17 != 3, (22, 1))


@pytest.mark.parametrize("mask", [POINTS, ROWS, GAPS], ids=["points", "rows", "gaps"])
@pytest.mark.parametrize("form", ["zeros", "stated", "stated_wide", "round_off"])
def test_undersampled_data_have_their_mask_and_no_target(tmp_path, mask, form):
    kept = FASTMRI * mask
    if form == "round_off":
        kept = np.fft.fft2(np.fft.ifft2(kept)).astype("c8")
    stated = {"stated": {"mask": mask}, "stated_wide": {"mask": np.tile(mask, (7, 1, 1, 1))}}
    write_hdf5(tmp_path / "a.h5", FASTMRI if form in stated else kept, **stated.get(form, {}))
    scan, (source,) = read_scan(tmp_path / "a.h5"), discover(tmp_path)
    np.testing.assert_array_equal(scan.physics.mask, mask)
    assert scan.target is None and f"{mask.mean():.1%}" in source.no_target_reason


def test_masks_that_add_up_to_a_full_one_give_no_target(tmp_path):
    lines = (np.arange(27) + np.arange(7)[:, None]) % 2
    with pytest.raises(UnrollkitError, match="another mask for each slice"):
        read_scan(save(tmp_path / "a.h5", FASTMRI * lines[:, None, None]))


def test_rounded_values_are_not_undersampling(tmp_path):
    rounded = np.round(HYBRID[1, 3:4])
    scan = read_scan(save(tmp_path / "a.h5", rounded))
    assert (rounded == 0).mean() > 0.02 and scan.physics.mask.all() and scan.target is not None


@pytest.mark.parametrize(
    ("name", "array"), [("a.h5", FASTMRI), ("a.npy", KSPACE)], ids=["2D", "3D"]
)
def test_an_elliptical_scan_is_complete_unless_it_has_gaps(tmp_path, name, array):
    ellipse = np.hypot(*np.ogrid[-1:1:22j, -1:1:27j]) < 1.03
    masks = ellipse, ellipse & (np.arange(27) > 4), ellipse & GAPS, ellipse & ~(POINTS & ~ROWS)
    for mask, is_complete in zip(masks, (True, True, False, False), strict=True):
        scan = read_scan(save(tmp_path / name, array * mask))
        np.testing.assert_array_equal(scan.physics.mask, mask)
        assert (scan.target is not None) == is_complete == discover(tmp_path)[0].has_target


@pytest.mark.parametrize(
    ("encoded", "shown", "voxels"),
    [
        (((22, 27, 1), (44, 81, 4)), ((44, 54, 1), (44, 81, 3)), (3, 2, 3)),
        (((22, 27, 1), (44, 81, 3)), ((11, 27, 1), (22, 81, 3)), (3, 2, 3)),
        (((44, 27, 1), (88, 81, 3)), ((22, 27, 1), (44, 81, 3)), (3, 2, 3)),
        (((64, 27, 1), (64, 81, 3)), ((128, 27, 1), (64, 81, 3)), None),
    ],
    ids=["interpolated", "oversampled", "cropped", "unrelated"],
)
def test_the_voxel_size_is_that_of_the_samples(tmp_path, encoded, shown, voxels):
    write_hdf5(tmp_path / "a.h5", FASTMRI, ismrmrd_header=ismrmrd_xml(*encoded, shown))
    assert read_scan(tmp_path / "a.h5").voxel_size == voxels
