import re

import numpy as np
import pytest
import tifffile
import yaml
from scipy import ndimage

from tests.data.layouts import balls, line_integrals, voxelise
from unrollkit.errors import UnrollkitError
from unrollkit.io.discover import discover
from unrollkit.io.scans import read_scan

ROWS, COLS = 47, 53
ANGLES = 10 + 6.0 * np.arange(60)
KEYS = {
    "projections": "views/*.tif",
    "source_to_axis": 80,
    "source_to_detector": 160,
    "pixel_size": 1.6,
    "angles": {"start": 10, "step": 6},
    "air": 40_000,
}
NO_CIRCLE = dict.fromkeys(["angles", "source_to_axis", "source_to_detector", "pixel_size"])


def orbit(angles=ANGLES, offset=0.0, tilt=0.0):
    """The convention of docs/ct_scans.md, written out."""
    b, t = np.radians(angles)[:, None], np.radians(tilt)
    x, y, z = np.eye(3)
    across, ahead = np.cos(b) * x + np.sin(b) * y, np.cos(b) * y - np.sin(b) * x
    u, v = 1.6 * (np.cos(t) * across + np.sin(t) * z), 1.6 * (np.cos(t) * z - np.sin(t) * across)
    return np.hstack([-80 * ahead, 80 * ahead - offset * u, u, v])


def write_scan(folder, true_vectors, beam=40_000.0, dark=0.0, name="view{}.tif", **changes):
    """Write the views of `balls()` and their description; return its path and the integrals."""
    (folder / "views").mkdir(parents=True)
    exact = np.stack([line_integrals(balls(), vector, ROWS, COLS) for vector in true_vectors])
    for number, image in enumerate(np.round(dark + beam * np.exp(-exact)).astype(np.uint16)):
        turned = image.T if changes.get("rotation_axis") == "horizontal" else image
        tifffile.imwrite(folder / "views" / name.format(number), turned)
    return describe(folder, **changes), exact.swapaxes(0, 1)


def describe(folder, **changes):
    keys = {key: value for key, value in (KEYS | changes).items() if value is not None}
    (folder / "scan.yaml").write_text(yaml.safe_dump(keys))
    return folder / "scan.yaml"


def error_of_target(scan):
    truth = voxelise(balls(), scan.target.shape[2:], scan.voxel_size[0])
    return np.linalg.norm(scan.target[0, 0].numpy() - truth) / np.linalg.norm(truth)


@pytest.mark.parametrize("rotation_axis", ["vertical", "horizontal"])
def test_a_described_scan_comes_back_in_its_orientation_and_scale(tmp_path, rotation_axis):
    vectors = orbit(offset=2.5, tilt=2)
    keys = {"rotation_axis": rotation_axis, "axis_offset": 2.5, "axis_tilt": 2}
    path, exact = write_scan(tmp_path, vectors, **keys)
    scan = read_scan(path)
    np.testing.assert_allclose(scan.y[0, 0], exact, atol=1e-4)
    np.testing.assert_allclose(scan.physics.geometry.vectors, vectors, atol=1e-9)
    assert scan.voxel_size == pytest.approx((0.8,) * 3, rel=0.005)
    assert error_of_target(scan) < 0.15
    assert scan.notes == ()
    (source,) = discover(tmp_path)
    assert (source.kind, source.shape, source.views) == ("cone_beam", (ROWS, COLS, COLS), 60)
    assert source.has_target and len(source.files) == 61


@pytest.mark.parametrize(
    ("offset", "tilt", "sense", "binning"),
    [(0, 0, 1, 1), (-3.3, 0, 1, 1), (2.6, 0, -1, 2), (1.4, 3, -1, 1)],
)
def test_auto_finds_the_axis_the_sense_and_drifting_air(tmp_path, offset, tilt, sense, binning):
    vectors, random = orbit(sense * ANGLES, offset, tilt), np.random.default_rng(0)
    beam = random.uniform(38e3, 42e3, (60, 1, 1)) * random.normal(1, 0.003, (60, ROWS, COLS))
    path, _ = write_scan(tmp_path, vectors, beam, axis_offset="auto", air="auto", bin=binning)
    scan = read_scan(path)
    found = scan.physics.geometry.vectors
    # Binning by 2 drops the last of 47 rows and 53 columns: the centre moves half a pixel.
    centre = vectors[:, 3:6] - (binning - 1) / 2 * (vectors[:, 6:9] + vectors[:, 9:])
    np.testing.assert_allclose(found[:, :3], vectors[:, :3], atol=1e-9)
    np.testing.assert_allclose(found[:, 3:6], centre, atol=0.15 * 1.6)
    np.testing.assert_allclose(found[:, 6:] / binning, vectors[:, 6:], atol=0.015)
    assert any("negated" in note for note in scan.notes) == (sense < 0)
    assert error_of_target(scan) < 0.16


@pytest.mark.parametrize(("sense", "offset", "cause"), [(-1, 0, "other way"), (1, 2.4, r"\+2.4")])
def test_a_geometry_that_the_views_refute_is_refused(tmp_path, sense, offset, cause):
    path, _ = write_scan(tmp_path, vectors := orbit(sense * ANGLES, offset))
    with pytest.raises(UnrollkitError, match=cause) as refusal:
        read_scan(path)
    for line in re.findall(r"`((?:angles|axis_offset): .*?)`", str(refusal.value)):
        scan = read_scan(describe(tmp_path, **yaml.safe_load(line)))
        np.testing.assert_allclose(scan.physics.geometry.vectors, vectors, atol=0.15)
    kept = read_scan(describe(tmp_path, repairs=False))
    np.testing.assert_allclose(kept.physics.geometry.vectors, orbit(), atol=1e-9)


def test_flats_darks_and_a_list_of_angles(tmp_path):
    beam, dark = np.random.default_rng(0).integers((30_000, 500), (50_000, 900), (COLS, ROWS, 2)).T
    angles = [0, 50, 130, 200.5, 300]
    keys = {"air": None, "flats": "views/flat*", "darks": "views\\dark.tif", "angles": angles}
    path, exact = write_scan(tmp_path, orbit(angles), beam, dark, "VIEW{}.TIFF", **keys)
    extras = {"flat1": dark + beam - 900, "flat2": dark + beam + 900, "dark": dark}
    for name, image in extras.items():
        tifffile.imwrite(tmp_path / "views" / f"{name}.tif", image.astype(np.uint16))
    (tmp_path / "views" / "._VIEW1.TIFF").write_text("stray")
    scan = read_scan(tmp_path)
    np.testing.assert_allclose(scan.y[0, 0], exact, atol=1e-4)
    np.testing.assert_allclose(scan.physics.geometry.vectors, orbit(angles), atol=1e-9)
    assert scan.target is None and not discover(path)[0].has_target


def test_decimal_angles_in_names_order_the_views(tmp_path):
    path, exact = write_scan(tmp_path, orbit(ANGLES[:6]))
    for number in range(6):
        (tmp_path / f"views/view{number}.tif").rename(tmp_path / f"views/at_{number / 4:g}.tif")
    np.testing.assert_allclose(read_scan(path).y[0, 0], exact, atol=1e-4)


def test_vectors_describe_the_images_as_stored(tmp_path):
    vectors = orbit(offset=-2, tilt=4)
    stored = vectors[:, np.r_[:6, 9:12, 6:9]]
    keys = NO_CIRCLE | {"rotation_axis": "horizontal", "volume_shape": "20x24x24"}
    path, _ = write_scan(tmp_path, vectors, vectors="orbit.csv", **keys)
    np.savetxt(tmp_path / "orbit.csv", stored, delimiter=",")
    scan = read_scan(path)
    assert scan.target.shape == (1, 1, 20, 24, 24)
    assert error_of_target(scan) < 0.14  # Least squares cannot judge here, so the target is TV.
    inline = read_scan(describe(tmp_path, vectors=stored.tolist(), **keys), views=20)
    assert inline.y.equal(scan.y[:, :, :, ::3]) and inline.target.equal(scan.target)
    np.testing.assert_allclose(inline.physics.geometry.vectors, vectors[::3])
    with pytest.raises(UnrollkitError, match="z is not vertical"):
        read_scan(describe(tmp_path, vectors="orbit.csv", **NO_CIRCLE))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"pixelsize": 1}, "'pixelsize'. Did you mean pixel_size"),
        ({"pixel_size": "0,37"}, "pixel_size must be a positive number.*'0,37'"),
        ({"pixel_size": None}, "pixel_size is missing"),
        ({"source_to_detector": 60}, "measure both from the source"),
        ({"rotation_axis": "z"}, "'vertical' or 'horizontal'"),
        ({"air": True}, "air must be a positive level, or auto"),
        ({"air": None}, "either flats or air"),
        ({"angles": [0, 90]}, "gives 2 angles, but projections matches 6 images"),
        ({"angles": {"stop": 360}}, "angles must be {start"),
        ({"projections": "*.png"}, "matches no TIFF or PNG image"),
        ({"bin": 40}, "bin must be 1 to 23"),
        ({"voxel_size": 1e-3}, "4,096"),
        ({"format_version": 2}, "format_version must be 1"),
        ({"axis_offset": "auto"}, "no offset at which opposite views agree"),
        ({"angles": None, "vectors": orbit()[:6].tolist(), "pixel_size": 2}, "vectors give 1.6"),
    ],
)
def test_a_bad_description_names_the_cause(tmp_path, changes, message):
    path, _ = write_scan(tmp_path, orbit(ANGLES[:6]), **changes)
    with pytest.raises(UnrollkitError, match=f"scan.yaml.*{message}"):
        read_scan(path)


def test_a_missing_or_blank_view_is_named(tmp_path):
    path, _ = write_scan(tmp_path, orbit(ANGLES[:6]))
    tifffile.imwrite(tmp_path / "views/view3.tif", np.zeros((ROWS, COLS), np.uint16))
    assert "view3.tif" in read_scan(path).notes[-1]
    with pytest.raises(UnrollkitError, match="view3.tif: 100% of the pixels"):
        read_scan(describe(tmp_path, repairs=False))
    (tmp_path / "views/view3.tif").unlink()
    with pytest.raises(UnrollkitError, match="view 3 is missing, between view2.tif and view4.tif"):
        discover(tmp_path)


def test_the_measured_lattice_is_sharp_at_both_ends(tmp_path, real_data):
    keys = {
        "projections": str(real_data / "cone_beam_scan/projections/*.png"),
        "source_to_axis": 308.7,
        "source_to_detector": 457.7,
        "pixel_size": 0.3703,
        "rotation_axis": "horizontal",
        "air": "auto",
        "bin": 2,
        "volume_shape": [120, 112, 112],
        "voxel_size": 0.5,
        "target": "fdk",
    }
    auto = read_scan(describe(tmp_path, angles={"step": 3}, axis_offset="auto", **keys))

    assert not any("wider" in note for note in auto.notes)  # Only its corners are dark.

    def axis_row(column):
        """The image row at which the plane through the source and the axis meets a column."""
        source, centre, u, v = auto.physics.geometry.vectors[0].reshape(4, 3)
        normal = np.cross(source, [0, 0, 1])
        return 174.5 - (centre + (column - 174.5) * v / 2) @ normal / (u / 2 @ normal)

    # The axis is tilted: it crosses row 178 at the coarse lattice and row 175 at the fine one.
    assert axis_row(90) == pytest.approx(178, abs=0.5)
    assert axis_row(280) == pytest.approx(175, abs=0.5)

    def sharpness(scan, slab):
        inside = scan.target[0, 0, slab, 24:88, 24:88].mean(0).numpy()
        return np.mean(ndimage.laplace(ndimage.gaussian_filter(inside, 0.7)) ** 2)

    for offset, slab in ((0, slice(20, 32)), (3.5, slice(95, 120))):
        level = read_scan(describe(tmp_path, angles={"step": -3}, axis_offset=offset, **keys))
        assert sharpness(auto, slab) > 1.5 * sharpness(level, slab)
