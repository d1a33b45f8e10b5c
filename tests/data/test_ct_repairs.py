"""Faults of measured CT data, put into noisy scans of known objects."""

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image

from tests.data.ct_files import AIR, DARK, describe, write_images
from tests.operators.ellipsoids import body, orbit, project
from unrollkit.errors import UnrollkitError
from unrollkit.io.ct.scans import open_ct_scan
from unrollkit.io.discover import discover
from unrollkit.io.scans import read_scan
from unrollkit.io.summary import summarise

SHAPE, ANGLES = (27, 41), 9.0 * np.arange(40)
ROD = [[1.5, 0, 0, 2.3, 2.3, 999, 0.2]]
TUBE = [[0, 0, 0, 14, 14, 999, 0.3], [0, 0, 0, 13.4, 13.4, 999, -0.3]]


def wire(x=0.0, y=0.0, half_length=999.0, density=2.0):
    return np.r_[body(), [[x, y, 0, 0.45, 0.45, half_length, density]]]


def readings(objects, noisy=True, angles=ANGLES, offset=0.0, **orbit_keys):
    exact = AIR * np.exp(-project(objects, orbit(angles, offset, **orbit_keys), SHAPE))
    return (np.random.default_rng(0).poisson(exact) if noisy else exact.round()).astype("f4")


CLEAN = readings(body())


def read(folder, images, **keys):
    """Vectors spare the search for the axis, which would take most of the time."""
    order = np.r_[:6, 9:12, 6:9] if "rotation_axis" in keys else np.r_[:12]
    np.savetxt(folder / "orbit.txt", keys.pop("vectors", orbit(ANGLES))[:, order])
    return open_ct_scan(write_images(folder, images, vectors="orbit.txt", **keys)).read()


def spoil(where, gain=0.0, value=0.0):
    images = CLEAN.copy()
    images[where] = gain * images[where] + value
    return images


S = np.s_
NEAR_DARK = np.random.default_rng(1).uniform(20, 60, (40, 1))
SCATTERED = [4, 13, 13, 20, 0], [7, 22, 28, 14, 40]
FAULTS = {
    "dead pixels": (spoil(S[:, *SCATTERED], value=NEAR_DARK), "5 dead, stuck"),
    "hot pixels": (spoil(S[:, *SCATTERED], value=65535), "5 dead, stuck"),
    "weak pixels": (spoil(S[:, [2, 12], [9, 26]], 0.7), "2 dead, stuck"),
    "a dead cluster": (spoil(S[:, 11:13, 25:27], value=NEAR_DARK[..., None]), "4 dead, stuck"),
    "a pixel that dies": (spoil(S[25:, 12, 26], value=NEAR_DARK[25:, 0]), "1 dead, stuck"),
    "a weak column": (spoil(S[..., 26], 0.95), "27 dead, stuck or weak pixels (whole columns"),
    "two strong columns": (spoil(S[..., 12:14], 1.2), "54 dead, stuck"),
    "unequal columns": (spoil(S[..., 6:8], np.array([0.7, 0.9], "f4")), "54 dead, stuck"),
    "a weak band": (spoil(S[..., 24:28], 0.8), "108 dead, stuck"),
    "a dead patch": (spoil(S[:, 11:15, 4:8], value=NEAR_DARK[..., None]), "16 dead, stuck"),
    "a column that sticks": (spoil(S[22:, :, 26], value=3000), "27 dead, stuck"),
    "a wide zinger": (spoil(S[8, 12:15, 17:20], value=65535), "9 readings hit by zingers"),
    "a weak column at the border": (spoil(S[..., 0], 0.8), "27 dead, stuck"),
    "a weak column beside the axis": (spoil(S[..., 21], 0.8), "27 dead, stuck"),
    "a stuck column on the axis": (spoil(S[..., 20], value=15000), "27 dead, stuck"),
    "a weak row": (spoil(S[:, 2], 0.8), "41 dead, stuck"),
    "a strong row": (spoil(S[:, 11], 1.2), "41 dead, stuck"),
    "zeros": (spoil(S[..., 15]), "1,080 dead, NaN"),
    "NaN": (spoil(S[[0, 7], 12, 20], value=np.nan), "2 dead, NaN"),
    "infinity": (spoil(S[:, 12, 20], value=np.inf), "40 dead, NaN"),
    "zingers": (spoil(S[[0, 5, 5, 39], [0, 12, 12, 9], [0, 20, 21, 9]], value=65535), "4 readings"),
    "a faint zinger": (spoil(S[8, 13, 18], 1.6), "1 readings hit by zingers"),
    "drift": (spoil(S[:], np.linspace(1, 0.85, 40)[:, None, None]), "40 views were corrected"),
    "a jump of the flux": (spoil(S[17], 1.1), "40 views were corrected"),
    "a collimator": (spoil(S[..., [0, 1, 2, 39, 40]], 0.03), "135 pixels behind a collimator"),
}


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_is_repaired_and_counted(tmp_path, name):
    images, note = FAULTS[name]
    scan = read(tmp_path, images)
    assert len(scan.notes) == 1 and scan.notes[0].startswith(note)
    wrong = (images != CLEAN).any(axis=0)
    assert (scan.marks == (wrong & ("views" not in note))).all()
    errors = np.abs(scan.values.swapaxes(0, 1) + np.log(CLEAN / AIR))
    assert errors[images != CLEAN].mean() < 0.04
    assert "views" in note or errors[:, ~wrong].max() < 1e-6


@pytest.mark.parametrize("keys", [{"bin": 2}, {"air": "auto"}, {"rotation_axis": "horizontal"}])
def test_faults_together(tmp_path, keys):
    images = FAULTS["two strong columns"][0].copy()
    images[:, 12, 27], images[3, 9, 30], images[..., 36] = 30, 65535, 15000
    images *= np.linspace(1, 0.9, 40, dtype="f4")[:, None, None]
    images[20] = 0
    turn = (0, 2, 1) if "rotation_axis" in keys else (0, 1, 2)
    clean = np.delete(read(tmp_path, CLEAN.transpose(turn), **keys).values, 20, axis=1)
    scan = read(tmp_path, images.transpose(turn), **keys)
    assert np.linalg.norm(scan.values - clean) < 0.04 * np.linalg.norm(clean)


@pytest.mark.parametrize("side", [2, 3])
def test_binning_does_not_hide_a_dead_pixel(tmp_path, side):
    assert not read(tmp_path, CLEAN, bin=side).marks.any()
    scan = read(tmp_path, spoil(S[:, 12, 27], value=NEAR_DARK[:, 0]), bin=side)
    assert np.argwhere(scan.marks).tolist() == [[12 // side, 27 // side]]


@pytest.mark.parametrize("air", [AIR, "auto"])
@pytest.mark.parametrize(
    ("views", "gain", "value"),
    [([0], 0, 0), ([7], 0.01, 0), (range(9, 16), 0.002, 5), ([0, 39], 0, AIR), ([4], 0, np.nan)],
    ids=["zeros", "blocked", "a run", "no object", "NaN"],
)
@pytest.mark.filterwarnings("ignore:All-NaN")
def test_blank_and_blocked_views_are_left_out(tmp_path, views, gain, value, air):
    clean = read(tmp_path, CLEAN, air=air)
    scan = read(tmp_path, spoil(list(views), gain, value), air=air)
    np.testing.assert_array_equal(scan.values, np.delete(clean.values, views, axis=1))
    np.testing.assert_allclose(scan.geometry.vectors, np.delete(orbit(ANGLES), views, axis=0))
    assert f"{len(views)} of the views" in scan.notes[0] and f"view{views[0]}.tif" in scan.notes[0]


def test_a_blank_view_leaves_the_target_and_is_never_among_the_sparse_views(tmp_path):
    images = readings(body(), angles=np.arange(41) * 360 / 41)
    images[0] = 0
    path = write_images(tmp_path, images, angles={"step": 360 / 41}, target="fdk")
    scan = read_scan(path, views=8)
    assert scan.target is not None and scan.y.shape[3] == 8 and scan.y.mean((2, 4)).min() > 0.1
    assert read_scan(path, views=41).y.shape[3] == 40
    with pytest.raises(UnrollkitError, match="100% of the pixels"):
        read_scan(write_images(tmp_path, 0 * images, angles={"step": 9}))


@pytest.mark.parametrize("noisy", [True, False])
@pytest.mark.parametrize(
    ("objects", "scanner"),
    [
        pytest.param(body(), {}, id="body"),
        pytest.param(wire(), {}, id="wire on the axis"),
        pytest.param(wire(half_length=10, density=6), {"offset": 2.5}, id="short wire on the axis"),
        pytest.param(wire(0.6, 0.3), {"angles": ANGLES * 0.6}, id="wire near the axis"),
        pytest.param(wire(4, -9), {"angles": ANGLES * 0.6}, id="wire in a short scan"),
        pytest.param(np.r_[body(), ROD], {"angles": ANGLES * 2 / 3}, id="rod near the axis"),
        pytest.param(wire(4, -9)[-1:], {}, id="wire alone"),
        pytest.param(wire(half_length=0.45), {}, id="bead on the axis"),
        pytest.param(wire(3, 3, 0.45), {}, id="bead"),
        pytest.param(wire(1.2, 0, 0.45, 6), {}, id="dense bead near the axis"),
        pytest.param(np.array([[0, 0, 0, 3, 3, 3, 0.2]]), {}, id="centred ball alone"),
        pytest.param(np.r_[body(), TUBE], {"offset": 1.3}, id="tube"),
        pytest.param(np.r_[body(), TUBE], {"offset": 13}, id="tube in a half fan"),
        pytest.param(body(4, 4)[:1] * [1, 1, 1, 1, 1, 9, 5], {"offset": 18}, id="slim half fan"),
        pytest.param(np.r_[body(), [[0, 0, 0, 16, 16, 0.4, 0.03]]], {}, id="thin plate"),
        pytest.param(body(40, 8, 99), {}, id="wide in some views"),
        pytest.param(body(30, 25, 99), {}, id="no air"),
        pytest.param(body(z=3)[:1], {"rise": 32}, id="helix"),
    ],
)
def test_a_clean_scan_is_left_bit_for_bit(tmp_path, objects, scanner, noisy):
    images = readings(objects, noisy, **scanner)
    vectors = orbit(**{"angles": ANGLES} | scanner)
    scan = read(tmp_path, images, values="intensities", vectors=vectors)
    np.testing.assert_array_equal(scan.values, -np.log(images / np.float32(AIR)).swapaxes(0, 1))
    assert not scan.marks.any()


def test_a_weak_column_is_not_its_own_mirror_image(tmp_path):
    images = readings(body(), offset=0.5)
    images[..., 20] *= 0.8
    scan = read(tmp_path, images, vectors=orbit(ANGLES, 0.5))
    assert np.flatnonzero(scan.marks.any(axis=0)).tolist() == [20]


def test_a_drift_beside_an_object_that_leaves_little_air(tmp_path):
    images = readings(body(17, 16, 99))
    scan = read(tmp_path, images * np.linspace(1, 0.9, 40, dtype="f4")[:, None, None])
    assert np.abs(scan.values.swapaxes(0, 1) + np.log(images / AIR)).max() < 0.02


IN_DOUBT = {
    "bead": (readings(wire(half_length=0.45, density=4)), "bead"),
    "dead pixel": (spoil(S[:, 9, 20], value=NEAR_DARK[:, 0]), "bead"),
    "wire": (readings(wire(density=6)), "bead or wire"),
    "sheet": (spoil(S[:, 13], 0.8), "thin sheet"),
    "plate": (spoil(S[:, :2], 0.03), "dense plate"),
}


@pytest.mark.parametrize("name", IN_DOUBT)
def test_what_may_be_object_or_fault_is_refused_and_each_line_settles_it(tmp_path, name):
    images, cause = IN_DOUBT[name]
    with pytest.raises(UnrollkitError, match=f"{cause}.*`repairs: proven`.*`repairs: all`"):
        read(tmp_path, images)
    measured = -np.log(images / np.float32(AIR)).swapaxes(0, 1)
    np.testing.assert_array_equal(read(tmp_path, images, repairs="proven").values, measured)
    filled = read(tmp_path, images, repairs="all").values.swapaxes(0, 1)
    assert np.abs(filled + np.log(CLEAN / AIR)).max() < 0.2


def test_a_bead_that_no_photon_passes_is_in_doubt_too(tmp_path):
    with pytest.raises(UnrollkitError, match="bead"):
        read(tmp_path, images := spoil(S[:, 9, 20]))
    assert read(tmp_path, images, repairs="proven").values[9, :, 20].min() > 4


def test_zeros_behind_dense_metal_stay_dark_and_a_dead_patch_is_filled(tmp_path):
    images = readings(np.r_[body(), [[4, 2, 0, 2.5, 2.5, 6, 50]]])
    metal = images == 0
    images[:, 2:4, 5:8] = 0
    values = read(tmp_path, images).values.swapaxes(0, 1)
    assert (values[metal] > 4).mean() > 0.95 and values[:, 2:4, 5:8].max() < 0.1
    images = readings(wire(4, -9, density=6))
    at = np.unravel_index(images.argmin(), images.shape)
    images[at] = 0
    assert read(tmp_path, images).values.swapaxes(0, 1)[at] > 4


def test_a_noisy_dense_object_is_no_fault(tmp_path):
    exact = 400 * np.exp(-4 * project(body(), orbit(ANGLES), SHAPE))
    images = np.random.default_rng(0).poisson(exact).astype("u2") + 1
    assert read(tmp_path, images, air=400).notes == ()


@pytest.mark.parametrize("in_flat", [True, False])
def test_a_collimator_is_no_wide_object(tmp_path, in_flat):
    beam = np.r_[0.02, 0.02, 0.02, 0.4, np.ones(35), 0.02, 0.02]
    images = np.random.default_rng(0).poisson(CLEAN * beam / 4).astype("u2") + DARK
    tifffile.imwrite(tmp_path / "flat.tif", np.full(SHAPE, AIR / 4) * beam**in_flat + DARK)
    tifffile.imwrite(tmp_path / "dark.tif", np.full(SHAPE, DARK, "u2"))
    keys = {"angles": {"step": 9}, "air": None, "flats": "flat.tif", "darks": "dark.tif"}
    scan = read_scan(write_images(tmp_path, images, **keys))
    assert len(scan.notes) == 1 and "collimator" in scan.notes[0]
    assert np.abs(scan.y[0, 0].numpy().swapaxes(0, 1) + np.log(CLEAN / AIR)).max() < 0.15


def test_one_key_turns_repairs_off(tmp_path):
    images = FAULTS["dead pixels"][0]
    scan = read(tmp_path, images, repairs=False)
    assert scan.notes == () and np.allclose(scan.values, -np.log(images / AIR).swapaxes(0, 1))
    with pytest.raises(UnrollkitError, match="view0.tif holds 1 NaN"):
        read(tmp_path, FAULTS["NaN"][0], repairs=False)


def test_the_preview_marks_the_pixels(tmp_path):
    images = FAULTS["dead pixels"][0].copy()
    images[9] = 0
    (source,) = discover(write_images(tmp_path, images, angles={"step": 9}))
    summary = summarise(source, with_values=True)
    assert len(summary.notes) == 2 and summary.panels[0].marks[*SCATTERED].all()


def save_with_palette(path, grey):
    image = Image.fromarray(255 - grey)
    image.putpalette(np.arange(255, -1, -1).repeat(3).tolist())
    image.save(path)


GREY = {
    "palette.png": (save_with_palette, "u1"),
    "rgba.png": (lambda path, grey: Image.fromarray(grey).convert("RGBA").save(path), "u1"),
    "alpha.png": (lambda path, grey: Image.fromarray(grey).convert("LA").save(path), "u1"),
    "rgb16.png": (lambda p, g: p.write_bytes(imagecodecs.png_encode(np.dstack([g] * 3))), "u2"),
    "rgb.tif": (lambda path, grey: Image.fromarray(grey).convert("RGB").save(path), "u1"),
}


@pytest.mark.parametrize("name", GREY)
def test_grey_views_however_they_are_stored(tmp_path, name):
    save, dtype = GREY[name]
    scale = 1 if dtype == "u2" else 125
    images = (CLEAN[:3] / scale).astype(dtype)
    for number, image in enumerate(images):
        save(tmp_path / f"{number}{name}", image)
    keys = {"beam": "parallel", "angles": {"step": 9}, "air": AIR / scale}
    path = describe(tmp_path, projections=f"?{name}", **keys)
    values = open_ct_scan(path).read().values.swapaxes(0, 1)
    np.testing.assert_allclose(np.exp(-values) * AIR / scale, images, rtol=1e-5)
    Image.new("RGB", SHAPE[::-1], (200, 200, 90)).save(tmp_path / f"1{name}")
    with pytest.raises(UnrollkitError, match=f"1{name} is a colour image"):
        open_ct_scan(path).read()


def test_line_integrals_in_a_unit_of_their_own_are_left_as_they_are(tmp_path):
    values = -np.log(CLEAN / AIR) * np.float32(4000)
    scan = read(tmp_path, values, air=None, values="line_integrals")
    np.testing.assert_array_equal(scan.values, values.swapaxes(0, 1))
    assert any("not −log(I/I₀)" in note for note in scan.notes)


def test_a_dead_column_that_is_stored_as_a_huge_line_integral_is_filled(tmp_path):
    values = -np.log(spoil(S[..., 26], value=1e-20) / AIR)
    scan = read(tmp_path, values, air=None, values="line_integrals")
    assert scan.values.max() < 1.1 * -np.log(CLEAN.min() / AIR)
