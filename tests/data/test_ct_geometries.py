import numpy as np
import pytest

from tests.data.ct_files import ANGLES, DETECTOR, HALF_TURN, KEYS, counts, describe, write_images
from tests.operators.ellipsoids import body, error, orbit, project
from unrollkit.errors import UnrollkitError
from unrollkit.io.ct.alignment import align
from unrollkit.io.ct.scans import open_ct_scan
from unrollkit.io.ct.vectors import read_angles
from unrollkit.io.scans import read_scan

STEPS = {"start": 20, "step": 10}
NO_CIRCLE = dict.fromkeys(["source_to_axis", "source_to_detector", "pixel_size"])


def error_of(scan, objects):
    return error(scan.target, objects, scan.physics.geometry.voxel_size)


@pytest.mark.parametrize("offset", [-7.5, "auto"])
def test_a_half_fan(tmp_path, offset):
    images = counts(project(body(), orbit(ANGLES, -7.5), (22, 24)))
    scan = read_scan(write_images(tmp_path, images, angles=STEPS, axis_offset=offset))
    # A stated shift widens the volume to the field of view.
    assert scan.target.shape[2:] == ((22, 24, 24) if offset == "auto" else (22, 39, 39))
    assert error_of(scan, body()) < 0.1
    assert "half-fan" in scan.notes[-1]


def test_an_overhang_is_noted_and_one_without_an_end_gives_no_target(tmp_path):
    def read(objects):
        images = counts(project(objects, orbit(ANGLES), DETECTOR))
        return read_scan(write_images(tmp_path, images, angles=STEPS))

    scan = read(body(21, 18))
    assert error_of(scan, body(21, 18)) < 0.1 and "wider than the field" in scan.notes[0]
    tube = np.r_[body(18, 18, 99, at=(0, 0, 0)), [[0, 0, 0, 15.5, 15.5, 99, -0.025]]]
    for scan in map(read, (body(70, 70), tube)):
        assert scan.target is None and "where the object ends" in scan.notes[-1]


@pytest.mark.parametrize(
    ("vectors", "reason"),
    [
        (orbit(2 * ANGLES, rise=12), "helix"),
        (orbit(ANGLES, rise=6, near=900, far=1500), "helix"),
        (orbit(ANGLES, incline=20), "inclined by 20°"),
        (orbit(ANGLES, offset=18), "does not reach across"),
        (orbit(np.r_[0:108:6, 180:288:6]), "gaps of 78°"),
        (orbit(ANGLES / 2), "cover 180°"),
    ],
)
def test_where_fdk_cannot_be_right_there_is_no_target(tmp_path, vectors, reason):
    images = counts(project(body(), vectors, DETECTOR))
    path = write_images(tmp_path, images, vectors=vectors.tolist(), **NO_CIRCLE)
    opened = open_ct_scan(path)
    assert reason in opened.no_target_reason
    assert read_scan(path).target is None


def test_a_parallel_beam_needs_half_a_turn(tmp_path):
    images = counts(project(body(), orbit(HALF_TURN, 1.7, far=90, pixel=0.9), DETECTOR, True))
    keys = NO_CIRCLE | {"beam": "parallel", "pixel_size": 0.9, "axis_offset": "auto"}
    scan = read_scan(write_images(tmp_path, images, angles={"step": 4}, **keys))
    assert error_of(scan, body()) < 0.09 and scan.voxel_size == pytest.approx((0.9,) * 3)
    short = open_ct_scan(write_images(tmp_path, images, angles={"step": 3}, **keys))
    assert "cover 135°" in short.no_target_reason


@pytest.mark.parametrize("arc", [180, 190, 220, 360])
@pytest.mark.parametrize("seed", range(4))
def test_right_angles_are_never_reversed(arc, seed):
    rng = np.random.default_rng([arc, seed])
    objects, near, offset = body(*rng.uniform(8, 12, 2)), rng.uniform(60, 400), rng.uniform(-3, 3)
    objects[1:, :2] = rng.uniform(-5, 5, (3, 2))
    angles = rng.uniform(0, 360) + rng.choice([-1, 1]) * np.arange(0, arc, 2.5)
    values = project(objects, orbit(angles, offset, near, 2 * near), (3, 46)).swapaxes(0, 1)
    found = align(values + rng.normal(0, 0.01, values.shape), angles, 2 * near / 1.5)
    assert not found.reverse and found.offset == pytest.approx(offset, abs=0.2)


def test_wrong_angles_of_a_short_scan_are_reversed():
    angles = np.arange(0, 220, 2.5)
    found = align(project(body(), orbit(-angles, 1.2), (3, 46)).swapaxes(0, 1), angles, 100)
    assert found.reverse and found.offset == pytest.approx(1.2, abs=0.1)


@pytest.mark.parametrize(
    ("objects", "offset", "columns"), [(body(), 0, 34), (body(22, 20, 99), 0, 34), (body(), 7, 22)]
)
def test_line_integrals_are_not_taken_for_intensities(tmp_path, objects, offset, columns):
    exact = project(objects, orbit(ANGLES[:3], offset), (22, columns)).astype(np.float32)
    keys = {"angles": STEPS, "axis_offset": offset}
    for air in ("auto", 1.0):
        with pytest.raises(UnrollkitError, match="seems to hold line integrals.*values: line_int"):
            read_scan(write_images(tmp_path, exact, air=air, **keys))
    scan = read_scan(write_images(tmp_path, exact, air=None, values="line_integrals", **keys))
    np.testing.assert_array_equal(scan.y[0, 0], exact.swapaxes(0, 1))
    scan = read_scan(write_images(tmp_path, np.exp(-exact), air=1.0, **keys))
    np.testing.assert_allclose(scan.y[0, 0], exact.swapaxes(0, 1), atol=1e-6)


def test_values_of_the_other_kind_are_refused(tmp_path):
    exact = project(body(), orbit(ANGLES[:3]), DETECTOR).astype(np.float32)
    with pytest.raises(UnrollkitError, match="seems to hold line integrals"):
        read_scan(write_images(tmp_path, (9000 * exact + 50).astype("u2"), angles=STEPS))
    collimated = np.pad(counts(exact), ((0, 0), (0, 0), (4, 4)), constant_values=5)
    for images in (counts(exact), collimated, np.exp(-exact)):
        path = write_images(tmp_path, images, angles=STEPS, air=None, values="line_integrals")
        with pytest.raises(UnrollkitError, match="seems to hold intensities"):
            read_scan(path)


def test_large_line_integrals_that_fill_the_view_are_not_taken_for_counts(tmp_path):
    exact = 4000 * project(body(), orbit(ANGLES[:3]), (12, 34)).astype(np.float32)
    assert np.median(exact[0]) > 1000
    path = write_images(tmp_path, exact, angles=STEPS, air=None, values="line_integrals")
    np.testing.assert_array_equal(read_scan(path).y[0, 0], exact.swapaxes(0, 1))


def test_uneven_angles_from_a_text_file(tmp_path):
    angles = ANGLES + np.random.default_rng(0).uniform(-2, 2, len(ANGLES))
    np.savetxt(tmp_path / "theta.txt", angles)
    images = counts(project(body(), orbit(angles), DETECTOR))
    path = write_images(tmp_path, images, angles="theta.txt")
    scan = read_scan(path)
    np.testing.assert_allclose(scan.physics.geometry.vectors, orbit(angles), atol=1e-9)
    assert error_of(scan, body()) < 0.1 and tmp_path / "theta.txt" in open_ct_scan(path).files
    np.savetxt(tmp_path / "theta.txt", np.radians(angles))
    for radians in ("theta.txt", np.radians(angles).tolist(), {"step": np.pi / 18}):
        with pytest.raises(UnrollkitError, match="seem to be in radians"):
            read_scan(describe(tmp_path, projections="view*.tif", angles=radians, **KEYS))


@pytest.mark.parametrize(
    "text",
    [
        "-0.5\n8.25\n19\n",
        "\ufeffAngle (deg)\r\n−0,5\r\n8,25\r\n\r\n19 # last",
        "view,angle\n-,(deg)\n0,-0.5\n1,8.25\n2,19",
        "-0.5, 8.25, 19",
        "-0,5;8,25;19",
        "Proj\tAngle(deg)\n1: -0.5\n2: 8.25\n3: 19.0\n",
        'view,angle\n0,"-0.5"\n1,8.25\n2,19\n',
    ],
)
def test_angles_as_people_save_them(tmp_path, text):
    (tmp_path / "a.txt").write_bytes(text.encode())
    assert read_angles(tmp_path / "a.txt").tolist() == [-0.5, 8.25, 19]


@pytest.mark.parametrize("text", ["0\n1\n2", "Angle (deg)\n0\n1\n2", "0,1,2", "1 0\n2 1\n3 2"])
def test_steps_of_one_degree_are_not_taken_for_view_numbers(tmp_path, text):
    (tmp_path / "a.txt").write_text(text)
    assert read_angles(tmp_path / "a.txt").tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,0\n1,9\n2,18\n", "a decimal number, or a view and its angle"),
        ("0 5\n9 5\n18 5\n", "one angle a line"),
        ("nan\n9\n18\n", "line 1: it holds NaN"),
        ("(0.5)\n9\n18\n", "line 1"),
        ("0\n9\n#N/A\n", "line 3"),
        ("# nothing\n", "holds no numbers"),
        ("view,angle\n0,\n1,\n2,\n", "views' numbers"),
        ("1\t\n2\t\n3\t\n", "views' numbers.*start: 1, step: 1"),
        ('0.0;""\n1.0;""\n2.0;""', "views' numbers"),
        ("step,theta\n0\n1\n2\n", "views' numbers"),
        ("# view angle\n0\n1\n2\n", "views' numbers"),
        ("Projection\n1\n2\n3\n", "views' numbers"),
        ("view,angle,time\n0,,0.5\n1,,1.0\n2,,1.5\n", "empty cell"),
    ],
)
def test_unclear_angles_are_refused(tmp_path, text, message):
    (tmp_path / "a.txt").write_text(text)
    with pytest.raises(UnrollkitError, match=message):
        read_angles(tmp_path / "a.txt")
