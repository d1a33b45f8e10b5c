"""K-space as scanners write it, from an object with no symmetry."""

import re
import shutil

import ismrmrd
import nibabel
import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

import unrollkit as uk
from tests.data.layouts import centred_fft, coil_images
from tests.data.writers import ismrmrd_xml, readout, write_hdf5, write_ismrmrd
from unrollkit.cli import main
from unrollkit.io.discover import discover, revision
from unrollkit.io.write import write_volume
from unrollkit.operators.solvers import conjugate_gradient

IMAGES, MAGNITUDE = coil_images(shape=(2, 28, 30), coils=5)
HYBRID = centred_fft(IMAGES, (2, 3))
MATRIX, VIEW = (28, 30, 1), (56, 90, 4)
XML = ismrmrd_xml(MATRIX, VIEW)
LINES = (np.arange(30) % 2 == 1) | (abs(np.arange(30) - 15) < 8)


def error(found, truth):
    return np.linalg.norm(np.asarray(found).reshape(truth.shape) - truth) / np.linalg.norm(truth)


def complex_y(scan):
    return scan.y[0, 0].numpy() + 1j * scan.y[0, 1].numpy()


def least_squares(scan):
    adjoint = scan.physics.A_adjoint(scan.y)
    x = conjugate_gradient(scan.physics.A_adjoint_A, adjoint, torch.zeros_like(adjoint), 30)
    return x.norm(dim=1).numpy()


def lines_of(kspace, lines=range(30), flag=None, first=0, **fields):
    return [
        readout(kspace[:, x, :, k], flag, 4 * x, slice=x, step1=k - first, **fields)
        for x in range(kspace.shape[1])
        for k in lines
    ]


def read_raw(folder, readouts, xml=XML):
    write_ismrmrd(folder / "a.h5", xml, readouts)
    return uk.read_scan(folder / "a.h5")


def read_array(folder, kspace):
    write_hdf5(folder / "a.h5", kspace.swapaxes(0, 1))
    return uk.read_scan(folder / "a.h5")


def unrepaired(folder, name="a.h5", **arguments):
    (folder / "layout.yaml").write_text("repairs: false")
    return uk.read_scan(folder / name, **arguments)


def has_note(scan, words):
    return sum(words in note for note in scan.notes) == 1


@pytest.mark.parametrize("offset", [(0, 2), (-3, 0), (4, -3)])
@pytest.mark.parametrize("lines_follow", [True, False])
def test_an_echo_off_the_centre_is_moved_back(tmp_path, offset, lines_follow):
    moved = np.roll(HYBRID, offset, (2, 3)) * np.roll(LINES, offset[1] * lines_follow)
    scan = read_array(tmp_path, moved)
    np.testing.assert_array_equal(complex_y(scan), HYBRID * scan.physics.mask.numpy())
    assert has_note(scan, f"{offset} samples") and revision(discover(tmp_path)[0]) == 3
    assert error(least_squares(scan), MAGNITUDE) < 0.05
    np.testing.assert_array_equal(complex_y(unrepaired(tmp_path)), moved)


def test_a_spike_or_one_sample_is_no_misplaced_echo(tmp_path):
    spiked = HYBRID.copy()
    spiked[:, 0, 11, 18] = 2 * abs(HYBRID).max()
    for kspace in (HYBRID, spiked, np.roll(HYBRID, (1, -1), (2, 3))):
        scan = read_array(tmp_path, kspace)
        np.testing.assert_array_equal(complex_y(scan), kspace)
        assert len(scan.notes) == 1 and revision(discover(tmp_path)[0]) == 1


def test_partial_fourier_without_a_header_keeps_its_target(tmp_path):
    cut = HYBRID[..., 6:]
    scan = read_array(tmp_path, cut)
    images = np.fft.fftshift(np.fft.ifft2(cut, norm="ortho"), (2, 3))
    assert error(scan.target, np.linalg.norm(images, axis=0)) < 1e-5 and has_note(scan, "(0, -3)")


@pytest.mark.parametrize("is_encoded_whole", [True, False])
@pytest.mark.parametrize(
    ("kx", "ky", "shown"),
    [
        (range(7, 28), range(11, 30), (MATRIX, VIEW)),
        (range(22), range(24), (MATRIX, VIEW)),
        (range(2, 28), range(2, 30), (MATRIX, VIEW)),
        (range(5, 28), range(30), ((14, 30, 1), (28, 90, 4))),
        (range(5, 28), range(6, 30), ((56, 60, 1), VIEW)),
    ],
    ids=["late", "early", "slight", "oversampled", "interpolated"],
)
def test_partial_fourier_fills_the_whole_matrix(tmp_path, kx, ky, shown, is_encoded_whole):
    step = f"<kspace_encoding_step_1><center>{15 - ky[0]}</center></kspace_encoding_step_1>"
    matrix = MATRIX if is_encoded_whole else (len(kx), len(ky), 1)
    xml = ismrmrd_xml(matrix, VIEW, shown, f"<encodingLimits>{step}</encodingLimits>")
    scan = read_raw(tmp_path, lines_of(HYBRID[:, :, kx], ky, first=ky[0], centre=14 - kx[0]), xml)
    measured = np.outer(np.isin(range(28), kx), np.isin(range(30), ky))
    np.testing.assert_array_equal(scan.physics.mask, measured)
    np.testing.assert_array_equal(complex_y(scan), HYBRID * measured)
    assert scan.voxel_size == (4, 2, 3) and scan.target is not None


@pytest.mark.parametrize(
    ("first", "roll", "centre"),
    [(0, 0, 14), (0, 0, 13), (0, 1, 14), (6, 0, 8), (6, 0, 13)],
    ids=["as flipped", "as stored", "about DC", "asymmetric as flipped", "asymmetric as stored"],
)
def test_reversed_lines_however_their_centre_is_counted(tmp_path, first, roll, centre):
    backwards = np.roll(HYBRID[:, :, first:][:, :, ::-1], roll, 2)
    lines = lines_of(HYBRID[:, :, first:], range(0, 30, 2), centre=14 - first)
    lines += lines_of(backwards, range(1, 30, 2), ismrmrd.ACQ_IS_REVERSE, centre=centre)
    scan = read_raw(tmp_path, lines)
    np.testing.assert_array_equal(complex_y(scan), HYBRID * (np.arange(28) >= first)[:, None])
    assert has_note(scan, "30 reversed")


@pytest.mark.parametrize(
    ("mode", "first", "kx"),
    [("separate", 0, slice(None)), ("external", 7, slice(6, 22)), (None, 0, slice(None))],
)
def test_coil_maps_come_from_a_separate_calibration_scan(tmp_path, mode, first, kx):
    other = centred_fft(5j * IMAGES / np.sqrt(MAGNITUDE + 1), (2, 3))[:, :, kx]
    lines = lines_of(other, range(7, 23), ismrmrd.ACQ_IS_PARALLEL_CALIBRATION, first)
    lines += lines_of(HYBRID, range(0, 30, 2))
    more = f"<parallelImaging><calibrationMode>{mode}</calibrationMode></parallelImaging>"
    scan = read_raw(tmp_path, lines, ismrmrd_xml(MATRIX, VIEW, more=more if mode else ""))
    np.testing.assert_array_equal(complex_y(scan), HYBRID * (np.arange(30) % 2 == 0))
    assert error(least_squares(scan), MAGNITUDE) < 0.08
    assert scan.target is None and has_note(scan, "separate calibration")


def noise(mixing, *shape):
    values = np.random.default_rng(shape).normal(size=(5, *shape, 2)) @ [1, 1j]
    return np.tensordot(mixing, values, 1)


MIXING = np.diag([1, 6, 2, 0.5, 3]) @ (np.eye(5) + 0.6j * np.eye(5, k=1)) / 20


def noise_scan(mixing):
    return [readout(noise(mixing, 200 + n), ismrmrd.ACQ_IS_NOISE_MEASUREMENT) for n in range(4)]


@pytest.mark.parametrize("alive", [[1, 1, 1, 1, 1], [1, 1, 0, 1, 1]])
def test_a_noise_scan_whitens_the_coils(tmp_path, alive):
    mixing = np.diag(alive) @ MIXING
    kspace = (noise(mixing, 2, 28, 30)).astype("c8")
    scan = read_raw(tmp_path, noise_scan(mixing) + lines_of(kspace))
    covariance = np.cov(complex_y(scan).reshape(5, -1))
    np.testing.assert_allclose(covariance / covariance[0, 0], np.diag(alive), atol=0.2)
    assert scan.y.norm() == pytest.approx(np.linalg.norm(kspace), rel=1e-4)
    assert has_note(scan, "whitened with the noise scan's 806 samples")
    np.testing.assert_array_equal(complex_y(unrepaired(tmp_path)), kspace)


def test_white_noise_changes_nothing(tmp_path):
    scan = read_raw(tmp_path, noise_scan(np.eye(5)) + lines_of(HYBRID))
    np.testing.assert_array_equal(complex_y(scan), HYBRID)


def read_as_advised(path, choice):
    """With the first or the second of the lines that the refusal offers."""
    with pytest.raises(uk.UnrollkitError, match="shifted by half") as refusal:
        uk.read_scan(path)
    line = re.findall(r"`(origin: .*?)`", str(refusal.value))[choice]
    path.with_name("layout.yaml").write_text(line)
    return uk.read_scan(path)


@pytest.mark.parametrize("axes", [(2,), (3,), (2, 3)])
def test_a_shift_by_half_the_field_of_view_must_be_stated(tmp_path, axes):
    shifted = centred_fft(np.fft.fftshift(IMAGES, axes), (2, 3))
    write_ismrmrd(tmp_path / "a.h5", XML, lines_of(shifted))
    assert error(read_as_advised(tmp_path / "a.h5", 0).target, MAGNITUDE) < 1e-5
    np.testing.assert_array_equal(complex_y(unrepaired(tmp_path)), shifted)


def test_a_shift_of_an_object_off_the_centre_is_named(tmp_path):
    images = np.roll(coil_images(shape=(2, 41, 33), coils=6)[0], 4, 3)
    read_array(tmp_path, centred_fft(images, (2, 3)))
    with pytest.raises(uk.UnrollkitError, match="shifted by half"):
        read_array(tmp_path, centred_fft(np.fft.fftshift(images, 3), (2, 3)))


def test_a_shift_along_the_readout_of_a_3d_scan(tmp_path):
    images, magnitude = coil_images(shape=(19, 20, 18), coils=2)
    np.save(tmp_path / "a.npy", centred_fft(np.fft.fftshift(images, 1), (1, 2, 3)))
    assert error(read_as_advised(tmp_path / "a.npy", 0).target, magnitude) < 1e-5


@pytest.mark.parametrize("apart", [7, 10, 14])
def test_two_legs_do_not_change_places(tmp_path, apart):
    y, z = np.ogrid[-14:14, -15:15]
    legs = 1.0 * (np.hypot(y, z - apart) < 6.5) + 1.2 * (np.hypot(y - 1, z + apart) < 6)
    write_ismrmrd(path := tmp_path / "a.h5", XML, lines_of(centred_fft(legs[None, None], (2, 3))))
    scan = uk.read_scan(path) if apart == 7 else read_as_advised(path, 1)
    assert error(scan.target, legs) < 1e-5


def test_the_aliases_of_a_slim_object_are_no_shift(tmp_path):
    slim = IMAGES * (abs(np.arange(30) - 15) < 3)
    lines = (np.arange(30) % 2 == 1) | (abs(np.arange(30) - 15) < 2)
    assert read_array(tmp_path, centred_fft(slim, (2, 3)) * lines).target is None


def test_alternating_readouts_with_navigators_for_their_phase_are_refused(tmp_path):
    lines = [readout(HYBRID[:, 0, :, 15], ismrmrd.ACQ_IS_PHASECORR_DATA)]
    lines += lines_of(HYBRID, range(0, 30, 2))
    lines += lines_of(HYBRID[:, :, ::-1], range(1, 30, 2), ismrmrd.ACQ_IS_REVERSE)
    with pytest.raises(uk.UnrollkitError, match="echo-planar"):
        read_raw(tmp_path, lines)


TURN = Rotation.from_euler("xyz", [25, -40, 110], degrees=True).as_matrix()


def placed(line, centre, directions):
    line.position[:] = centre
    line.read_dir[:], line.phase_dir[:], line.slice_dir[:] = directions
    return line


def brightest_place(scan, folder):
    write_volume(folder / "a.nii", scan.target[0, 0], scan.voxel_size, True, scan.affine)
    image = nibabel.load(folder / "a.nii")
    assert image.header["sform_code"] == 1 and np.allclose(
        image.get_qform(), image.affine, atol=1e-3
    )
    index = np.unravel_index(image.get_fdata().argmax(), image.shape)
    return nibabel.affines.apply_affine(image.affine, index) * [-1, -1, 1]


@pytest.mark.parametrize("directions", [TURN, TURN * [[1], [-1], [1]]], ids=["right", "left"])
@pytest.mark.parametrize("heights", [(0, 7, 14), (14, 7, 0), (0, 14, 7), None], ids=str)
def test_nifti_puts_a_voxel_where_the_scanner_did(tmp_path, heights, directions):
    images, _ = coil_images(shape=(3, 15, 12), coils=2)
    images[:, 2, 4, 9] = 500
    centre = np.array([11.0, -23, 35])
    if heights:
        kspace = centred_fft(images, (2, 3))
        lines = [
            placed(readout(kspace[:, x, :, k], slice=x, step1=k), place, directions)
            for x, place in enumerate(centre + np.outer(heights, directions[2]))
            for k in range(12)
        ]
    else:
        kspace = centred_fft(images, (1, 2, 3))
        lines = [
            placed(readout(kspace[:, j, :, k], step1=k, step2=j), centre, directions)
            for j, k in np.ndindex(3, 12)
        ]
    depth = 1 if heights else 3
    scan = read_raw(tmp_path, lines, ismrmrd_xml((15, 12, depth), (30, 36, 5 * depth)))
    expected = centre + [2 * (4 - 7), 3 * (9 - 6), heights[2] if heights else 5] @ directions
    np.testing.assert_allclose(brightest_place(scan, tmp_path), expected, atol=1e-3)
    if heights == (0, 7, 14):
        (tmp_path / "layout.yaml").write_text("axes: [2, coil, kx, ky]")
        scan = uk.read_scan(tmp_path / "a.h5")
        np.testing.assert_allclose(brightest_place(scan, tmp_path), expected, atol=1e-3)


def test_uneven_slices_are_not_placed(tmp_path):
    lines = [
        placed(readout(HYBRID[:, 0, :, k], slice=x, step1=k), (0, 0, height), np.eye(3))
        for x, height in enumerate((0, 4, 20))
        for k in range(30)
    ]
    scan = read_raw(tmp_path, lines)
    assert scan.affine is None and has_note(scan, "evenly spaced")


def radial(images, directions, delays, noise_level=0.0, sideways=True):
    """K-space (coils, spokes, samples), oversampled twice, and its nominal and true points."""
    side, steps = images.shape[-1], directions / 2
    points = steps[:, None] * np.arange(-side, side)[:, None]
    along = steps * (directions @ delays * directions).sum(1, keepdims=True)
    true = points + (steps @ delays if sideways else along)[:, None]
    waves = np.exp(-2j * np.pi * true[..., None] * (np.arange(side) - side // 2) / side)
    sums = "cxy,abx,aby->cab" if len(delays) == 2 else "cxyz,abx,aby,abz->cab"
    kspace = np.einsum(sums, images, *np.moveaxis(waves, 2, 0), optimize=True)
    kspace += noise_level * abs(kspace).max() * noise(np.eye(5), *true.shape[:2])[: len(images)]
    return kspace / side ** (len(delays) / 2), points, true


def spokes(count, step):
    return np.stack([np.cos(step * np.arange(count)), np.sin(step * np.arange(count))], axis=1)


DISC, DISC_MAGNITUDE = (each[..., 0, :, :] for each in coil_images(shape=(1, 26, 26), coils=3))
SPHERE = np.random.default_rng(0).normal(size=(120, 3))


@pytest.mark.parametrize(
    ("directions", "delays"),
    [
        (spokes(47, np.pi / 47), [[0.4, 0], [0, 0.4]]),
        (spokes(60, np.pi / 60), [[-2, 0], [0, 1]]),
        (spokes(48, 2 * np.pi / 48), [[-2.5, 0], [0, 1.2]]),
        (spokes(55, 1.9416), [[0.9, 0.3], [0.3, -0.6]]),
        (spokes(13, 1.9416), [[1.5, 0], [0, 2.2]]),
        (SPHERE / np.linalg.norm(SPHERE, axis=1, keepdims=True), np.diag([1.1, -0.4, 0.6])),
    ],
    ids=["half turn", "unequal", "full turn", "golden oblique", "few", "3D"],
)
@pytest.mark.parametrize("noise_level", [0, 0.003])
def test_gradient_delays_are_found(tmp_path, directions, delays, noise_level):
    # The phase ramp moves the peak off the centre, which a half turn confuses with a delay.
    ramp = np.exp(0.25j * np.arange(26))
    images = DISC * ramp if len(delays) == 2 else coil_images(shape=(12, 12, 12), coils=3)[0]
    for factor in (0, 1):
        kspace, points, true = radial(images, directions, factor * np.array(delays), noise_level)
        np.save(tmp_path / "a.npy", kspace.T if noise_level else kspace)
        given, true = (np.swapaxes(k, 0, 1) if noise_level else k for k in (points, true))
        scan = uk.read_scan(tmp_path / "a.npy", trajectory=given, target=False)
        found = scan.physics.trajectory.reshape(true.shape)
        np.testing.assert_allclose(found, true, atol=0.02 if factor else 1e-5)
        assert has_note(scan, f"on {len(points)} spokes") == factor
    kept = unrepaired(tmp_path, "a.npy", trajectory=given, target=False)
    np.testing.assert_allclose(kept.physics.trajectory.reshape(true.shape), given, atol=1e-5)


def test_delays_that_move_spokes_only_along_themselves(tmp_path):
    directions = spokes(47, np.pi / 47)
    kspace, points, true = radial(DISC, directions, np.diag([2.0, -1]), sideways=False)
    np.save(tmp_path / "a.npy", kspace)
    found = uk.read_scan(tmp_path / "a.npy", trajectory=points).physics.trajectory
    np.testing.assert_allclose(found.reshape(true.shape), true, atol=0.02)


def test_radial_raw_data_are_repaired_placed_and_inspected_in_their_folder(tmp_path, capsys):
    images = DISC.copy()
    images[:, 8, 17] *= 3
    kspace, points, _ = radial(images, spokes(47, np.pi / 47), np.diag([1.0, -0.5]))
    lines = [readout(noise(MIXING, 300)[:3], ismrmrd.ACQ_IS_NOISE_MEASUREMENT)]
    for values, path in zip(kspace.swapaxes(0, 1).astype("c8"), points.astype("f4"), strict=True):
        lines.append(placed(ismrmrd.Acquisition.from_array(values, path), (1, 2, 3), TURN))
    scan = read_raw(tmp_path, lines, ismrmrd_xml((26, 26, 1), (52, 52, 5), trajectory="radial"))
    expected = [1, 2, 3] + np.array([-10, 8, 0]) @ TURN
    np.testing.assert_allclose(brightest_place(scan, tmp_path), expected, atol=1e-3)
    (tmp_path / "a.nii").unlink()
    assert main(["inspect", str(tmp_path), "--out", str(tmp_path / "a.png")]) == 0
    said = " ".join(capsys.readouterr().out.split())
    assert "3 coils are whitened" in said and "on 47 spokes" in said
    assert not discover(tmp_path)[0].has_target


def test_siemens_raw_data_are_sent_to_the_converter(tmp_path):
    (tmp_path / "meas_MID00123.DAT").write_bytes(bytes(10240))
    for call, path in ((uk.read_scan, tmp_path / "meas_MID00123.DAT"), (discover, tmp_path)):
        with pytest.raises(uk.UnrollkitError, match="siemens_to_ismrmrd"):
            call(path)


@pytest.mark.parametrize(
    ("name", "most"),
    [
        ("clean/raw.h5", 1e-5),
        ("clean/undersampled.h5", 0.006),
        ("echo_off_centre/scan.h5", 0.011),
        ("gradient_delay/raw.h5", 0.02),
        ("slice_gaps/raw.h5", 1e-5),
        ("separate_calibration/raw.h5", 0.08),
        ("reversed_lines/raw.h5", 1e-5),
    ],
)
def test_the_shared_faults(real_data, name, most):
    path = real_data / f"measured_faults/kspace_{name}"
    scan = uk.read_scan(path)
    found = least_squares(scan) if scan.target is None else scan.target
    assert error(found, np.load(path.with_name("truth.npy"))) < most


@pytest.mark.parametrize("name", ["raw.h5", "phase_only.h5"])
def test_the_shared_shifts(real_data, tmp_path, name):
    folder = real_data / "measured_faults/kspace_half_shift"
    scan = read_as_advised(shutil.copyfile(folder / name, tmp_path / name), 0)
    assert error(scan.target, np.load(folder / "truth.npy")) < 1e-5
