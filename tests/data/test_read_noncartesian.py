"""Non-Cartesian files, written from the direct sum over an object with no symmetry."""

import shutil

import ismrmrd
import numpy as np
import pytest
import scipy.io

import unrollkit as uk
from tests.data.writers import ismrmrd_xml, write_bart, write_ismrmrd, write_matlab_73
from unrollkit.cli import main

SHAPE = (4, 24, 24)
Z, Y, X = (np.indices(SHAPE).T - np.array(SHAPE) // 2).T
BODY = np.exp(-(((Y - 2) / 5) ** 2) - ((X + 3) / 3) ** 2) * (3 + Z) + np.exp(
    -(Y**2 + (X - 6) ** 2) / 6
)
IMAGES = np.stack([BODY * np.exp(0.1j * (a * Y + X)) * (2 + a * X / 12) for a in (-1, 0.3, 1)])
TRUTH = np.linalg.norm(IMAGES, axis=0)


def radial(spokes=44):
    k = np.exp(1j * np.pi * np.arange(spokes) / spokes)[:, None] * np.arange(-24, 24) / 2
    return np.stack([k.real, k.imag], -1)


def measured(points):
    """(coils, slices, spokes, samples)."""
    phases = points[..., :1, None] * Y[0] + points[..., 1:, None] * X[0]
    return np.einsum("czyx,abyx->czab", IMAGES, np.exp(-2j * np.pi * phases / 24)) / 24


POINTS = radial()
KSPACE = measured(POINTS)


def read(folder, kspace, trajectory, layout=None):
    np.save(folder / "a.npy", kspace)
    np.save(folder / "t.npy", trajectory)
    if layout:
        (folder / "a.layout.yaml").write_text(layout)
    return uk.read_scan(folder / "a.npy", trajectory=folder / "t.npy")


def assert_shows(scan, truth=TRUTH[1:2]):
    assert scan.target.shape[2:] == truth.shape
    assert np.linalg.norm(scan.target[0, 0].numpy() - truth) < 0.02 * np.linalg.norm(truth)


@pytest.mark.parametrize(
    ("kspace", "trajectory"),
    [
        (KSPACE[:, 1], POINTS),
        (KSPACE[:, 1].T, POINTS.T),
        (KSPACE[:, 1].T, POINTS @ [1, 1j]),
        (KSPACE[:, 1].reshape(3, -1), POINTS),
        (KSPACE[:, 1].transpose(1, 0, 2), POINTS.reshape(-1, 2)),
        (measured(radial(48))[:, 1].T, radial(48)),
    ],
    ids=["usual", "reversed", "complex", "flat data", "flat trajectory", "equal sides"],
)
def test_the_axes_are_found(tmp_path, kspace, trajectory):
    assert_shows(read(tmp_path, kspace, trajectory))


def test_bart_and_matlab(tmp_path):
    write_bart(tmp_path / "a.cfl", KSPACE.transpose(3, 2, 0, 1).reshape(1, 48, 44, 3, *[1] * 9, 4))
    write_bart(tmp_path / "t.cfl", np.pad(POINTS, [(0, 0), (0, 0), (0, 1)]).T)
    assert_shows(uk.read_scan(tmp_path / "a.cfl", trajectory=tmp_path / "t.hdr"), TRUTH)
    scipy.io.savemat(tmp_path / "7.mat", {"raw": KSPACE[:, 1].T, "ktraj": (POINTS @ [1, 1j]).T})
    write_matlab_73(tmp_path / "73.mat", raw=KSPACE[:, 1].T, traj=POINTS.T)
    for path in tmp_path.glob("*.mat"):
        assert_shows(uk.read_scan(path, trajectory=str(path)))
    assert_shows(uk.read_scan(path, trajectory=POINTS))


@pytest.mark.parametrize("unit", [1 / 24, 2 * np.pi / 24, 1 / 12, 1 / 0.12, 5.5])
def test_any_unit_reads_with_the_matrix_and_is_said_without(tmp_path, unit):
    guessed = read(tmp_path, KSPACE[:, 1], POINTS * unit)
    assert "not in cycles per field of view" in guessed.notes[1]
    assert guessed.physics.volume_shape == (1, 48, 48)
    stated = "matrix: [24, 24]\nvoxel_size: [1, 5, 5]"
    assert_shows(read(tmp_path, KSPACE[:, 1], POINTS * unit, stated))


def partitions():
    return np.fft.fftshift(np.fft.fft(np.fft.ifftshift(KSPACE, 1), axis=1, norm="ortho"), 1)


def test_a_stack_must_say_what_its_planes_are(tmp_path):
    with pytest.raises(uk.UnrollkitError, match=r"`axes: \[coil, slice, sample, sample\]`"):
        read(tmp_path, KSPACE, POINTS)
    assert_shows(read(tmp_path, KSPACE, POINTS, "axes: [coil, slice, sample, sample]"), TRUTH)
    assert_shows(read(tmp_path, KSPACE, POINTS, "axes: [coil, 1, sample, sample]"))
    assert_shows(read(tmp_path, partitions(), POINTS, "axes: coils, kz, samples, samples"), TRUTH)


def stars():
    """The stack as a 3D trajectory, (partitions, spokes, samples, 3)."""
    return np.stack([np.insert(POINTS, 0, kz, axis=-1) for kz in range(-2, 2)])


def test_a_3d_trajectory(tmp_path):
    assert_shows(read(tmp_path, partitions(), stars()), TRUTH)


@pytest.mark.parametrize("counter", ["slice", "kspace_encode_step_2", None])
def test_ismrmrd_brings_its_own_trajectory(tmp_path, counter, capsys):
    values = KSPACE if counter == "slice" else partitions()
    # As Gadgetron writes them: in cycles per voxel, and then the density weights.
    paths = [np.insert(POINTS / 24, 2, 0.5, axis=-1)] * 4 if counter else stars()[..., [1, 2, 0]]
    lines = []
    for plane, spoke in np.ndindex(4, 44):
        arrays = values[:, plane, spoke].astype("c8"), paths[plane][spoke].astype("f4")
        lines.append(ismrmrd.Acquisition.from_array(*arrays))
        setattr(lines[-1].idx, counter or "segment", plane)
    depth = 1 if counter == "slice" else 4
    xml = ismrmrd_xml((24, 24, depth), (48, 72, 5 * depth), trajectory="radial")
    write_ismrmrd(tmp_path / "a.h5", xml, lines)
    scan = uk.read_scan(tmp_path / "a.h5")
    assert_shows(scan, TRUTH if counter else TRUTH.transpose(1, 2, 0))
    assert scan.voxel_size == ((5, 2, 3) if counter else (2, 3, 5))
    assert main(["inspect", str(tmp_path / "a.h5"), "--out", str(tmp_path / "a.png")]) == 0
    assert f"on a {2 if counter else 3}D trajectory" in capsys.readouterr().out


def test_inspect_takes_a_trajectory(tmp_path, capsys):
    read(tmp_path, measured(radial(7))[:, 1], radial(7))
    flags = ["--trajectory", tmp_path / "t.npy", "--out", tmp_path / "a.png"]
    assert main(["inspect", *map(str, [tmp_path / "a.npy", *flags])]) == 0
    said = " ".join(capsys.readouterr().out.split())
    assert "1×24×24 coils 3" in said and "336 samples per coil and slice target no" in said
    assert (tmp_path / "a.png").is_file()


def test_an_undersampled_scan_has_no_target_and_tv_beats_gridding(tmp_path):
    assert read(tmp_path, measured(radial(7))[:, 1], radial(7)).target is None
    errors = []
    for method in ("rss", "tv"):
        out = tmp_path / f"{method}.npy"
        flags = ["--trajectory", tmp_path / "t.npy", "--method", method, "--out", out]
        assert main(["reconstruct", *map(str, [tmp_path / "a.npy", *flags])]) == 0
        errors.append(np.linalg.norm(np.load(out) - TRUTH[1]))
    assert errors[1] < errors[0]


@pytest.mark.parametrize(
    ("kspace", "trajectory", "message"),
    [
        (KSPACE[:, 1], POINTS[:40], "not hold the same samples"),
        (KSPACE[:, 1], POINTS + 12, "centred on zero"),
        (KSPACE[:, 1], np.roll(POINTS, 24, 1), "in their order"),
        (KSPACE[:, 1], POINTS[..., 0], "2 or 3 coordinates"),
        (KSPACE[:, 1], POINTS * np.nan, "NaN"),
        (abs(KSPACE[:, 1]), POINTS, "must be complex"),
        (0 * KSPACE[:, 1], POINTS, "only zeros"),
    ],
)
def test_what_does_not_fit_is_refused(tmp_path, kspace, trajectory, message):
    with pytest.raises(uk.UnrollkitError, match=message):
        read(tmp_path, kspace, trajectory)


@pytest.mark.parametrize(("name", "end"), [("kspace_radial", "npy"), ("bart_radial", "cfl")])
def test_radial_files_reconstruct_to_their_truth(real_data, tmp_path, name, end):
    folder, out = real_data / "hard_inputs" / name, tmp_path / "x.npy"
    flags = ["--trajectory", folder / f"trajectory.{end}", "--method", "tv", "--out", out]
    assert main(["reconstruct", *map(str, [folder / f"kspace.{end}", *flags])]) == 0
    truth = np.load(folder / "truth.npy")
    assert np.linalg.norm(np.load(out) - truth) < 0.02 * np.linalg.norm(truth)


def test_the_measured_spiral_gives_the_image_of_its_own_density_weights(real_data, tmp_path):
    folder = real_data / "public_formats/spiral"
    path = shutil.copy(folder / "rawdata_spiral.mat", tmp_path / "a.mat")
    (tmp_path / "a.layout.yaml").write_text("matrix: [192, 192]\nvoxel_size: [5, 2, 2]")
    scan, k = uk.read_scan(path, trajectory=folder / "ktraj.npy"), np.load(folder / "ktraj.npy")
    weights = scipy.io.loadmat(folder / "dcf.mat")["dcf_out"]
    weighted = scipy.io.loadmat(path)["dat"] * weights[..., None]
    metres = 0.002 * (np.arange(192) - 96)
    down, across = (
        np.exp(2j * np.pi * np.outer(metres, part.ravel())) for part in (k.real, k.imag)
    )
    images = [(down * coil.ravel()) @ across.T for coil in np.moveaxis(weighted, 2, 0)]
    found, expected = scan.physics.rss(scan.y)[0, 0, 0], np.linalg.norm(images, axis=0)

    def likeness(shift):
        moved = np.roll(expected, shift, (0, 1))
        return np.corrcoef(found[48:148, 44:148].ravel(), moved[48:148, 44:148].ravel())[0, 1]

    assert likeness((0, 0)) > max(0.97, *map(likeness, [(1, 0), (-1, 0), (0, 1), (0, -1)]))
