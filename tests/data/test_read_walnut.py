import shutil

import numpy as np
import pytest
import tifffile

from tests.data.layouts import balls, line_integrals, voxelise, write_walnuts
from unrollkit.errors import UnrollkitError
from unrollkit.io.ct.vectors import read_vectors
from unrollkit.io.discover import discover
from unrollkit.io.scans import read_scan

ORBIT = "Projections/tubeV2"
GEOMETRY = f"{ORBIT}/scan_geom_corrected.geom"


@pytest.fixture
def walnut(tmp_path):
    return write_walnuts(tmp_path, 1, views=12, side=12)[0]


def test_a_walnut_comes_back_in_its_orientation_and_scale(tmp_path):
    walnut = write_walnuts(tmp_path, 2, views=60)[1]
    scan = read_scan(walnut)
    vectors = np.loadtxt(walnut / GEOMETRY)[:-1]
    exact = np.stack([line_integrals(balls(2), vector, 44, 36) for vector in vectors], axis=1)
    np.testing.assert_allclose(scan.y[0, 0], exact, atol=2e-4)
    np.testing.assert_array_equal(scan.physics.geometry.vectors, vectors)
    np.testing.assert_array_equal(scan.target[0, 0], voxelise(balls(2), (24,) * 3, 50 / 23))
    assert scan.voxel_size == pytest.approx((50 / 23,) * 3)
    assert (scan.physics.A(scan.target) - scan.y).norm() < 0.08 * scan.y.norm()
    inner = (..., *[slice(5, 19)] * 3)
    assert (scan.physics.fdk(scan.y) - scan.target)[inner].norm() < 0.1 * scan.target[inner].norm()
    found = [(s.name, s.kind, s.shape, s.views, s.has_target) for s in discover(tmp_path)]
    assert found == [(f"Walnut{n}", "walnut", (24, 24, 24), 60, True) for n in (1, 2)]


def test_only_the_needed_views_are_read(walnut):
    whole = read_scan(walnut)
    unused = walnut / ORBIT / "scan_000011.tif"
    unused.write_bytes(bytes(unused.stat().st_size))
    sparse = read_scan(walnut, views=4)
    np.testing.assert_array_equal(sparse.y, whole.y[:, :, :, ::3])
    assert np.array_equal(sparse.physics.geometry.vectors, whole.physics.geometry.vectors[::3])
    with pytest.raises(UnrollkitError, match="scan_000011.tif"):
        read_scan(walnut)
    with pytest.raises(UnrollkitError, match="has 12 views; ask for 1 to 12, not 13"):
        read_scan(walnut, views=13)


def test_an_untidy_copy_reads_alike_and_is_not_written_to(walnut):
    clean = read_scan(walnut)
    for path in list(walnut.rglob("*.tif*")):
        image = tifffile.imread(path)
        path.unlink()
        tifffile.imwrite(path.with_suffix(".TIF"), image, byteorder=">")
    for folder in (ORBIT, "Reconstructions"):
        for name in ("Thumbs.db", "._scan_000001.tif", "fdk_pos2_000000.tiff", "settings.txt"):
            (walnut / folder / name).write_text("stray")
    before = {path: path.stat().st_mtime_ns for path in walnut.rglob("*")}
    for place in (walnut, walnut / ORBIT):
        scan = read_scan(place)
        assert scan.y.equal(clean.y) and scan.target.equal(clean.target)
    assert before == {path: path.stat().st_mtime_ns for path in walnut.rglob("*")}


def test_without_ground_truth(walnut):
    shutil.rmtree(walnut / "Reconstructions")
    assert read_scan(walnut).target is None
    assert not discover(walnut)[0].has_target


def test_dead_pixels_are_filled_and_counted(walnut):
    clean = read_scan(walnut)
    dark = tifffile.imread(walnut / ORBIT / "di000000.tif")
    changes = {"io000000": (2, 3), "io000001": (2, 3), "scan_000004": (18, 22)}
    for name, pixel in changes.items():
        image = tifffile.imread(walnut / ORBIT / f"{name}.tif")
        image[pixel] = dark[pixel] - 1
        tifffile.imwrite(walnut / ORBIT / f"{name}.tif", image)
    scan = read_scan(walnut)
    assert scan.notes[0].startswith("13 dead")
    assert (scan.y - clean.y).abs().max() < 0.1


def test_a_layout_file_turns_a_walnuts_repairs_off(walnut):
    image = tifffile.imread(walnut / ORBIT / "scan_000004.tif")
    image[18, 22] = 65535
    tifffile.imwrite(walnut / ORBIT / "scan_000004.tif", image)
    assert "zingers" in read_scan(walnut).notes[0]
    (walnut / "layout.yaml").write_text("repairs: false")
    assert read_scan(walnut).notes == () and walnut / "layout.yaml" in discover(walnut)[0].files


@pytest.mark.parametrize(
    "name",
    [
        f"{ORBIT}/scan_000005.tif",
        f"{ORBIT}/scan_000012.tif",
        f"{ORBIT}/di000000.tif",
        f"{ORBIT}/io000001.tif",
        GEOMETRY,
        "Reconstructions/full_AGD_50_000003.tiff",
        "Reconstructions/full_AGD_50_000011.tiff",
    ],
)
def test_a_missing_or_truncated_file_is_named(walnut, name):
    path = walnut / name
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(UnrollkitError, match=f"{path.name}.*(truncated|line 13)"):
        discover(walnut.parent)
    path.unlink()
    with pytest.raises(UnrollkitError, match=f"{path.name} is missing"):
        discover(walnut.parent)


def test_a_geometry_that_lacks_a_row(walnut):
    np.savetxt(walnut / GEOMETRY, np.loadtxt(walnut / GEOMETRY)[1:])
    with pytest.raises(UnrollkitError, match="geom has 12 rows, but .* holds 13 views"):
        read_scan(walnut)


ROW = "0 -66.5 0.25 0 133 1e0 0.15 0 0 0 0 0.15"


@pytest.mark.parametrize(
    "text",
    [
        f"\ufeff# source, detector\r\n{ROW} # first\r\n\r\n  {ROW}",
        "sx,sy,sz,dx,dy,dz,ux,uy,uz,vx,vy,vz\n" + (ROW.replace(" ", ",") + "\n") * 2,
        (ROW.replace(" ", ", ") + ",\n") * 2,
        (ROW.replace(" ", ";").replace(".", ",") + "\n") * 2,
        (ROW.replace(" ", "\t").replace("-", "−") + "\n") * 2,
    ],
)
def test_geometry_text_as_people_save_it(tmp_path, text):
    (tmp_path / "a.geom").write_bytes(text.encode())
    expected = [float(word) for word in ROW.split()]
    assert read_vectors(tmp_path / "a.geom").tolist() == [expected] * 2


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("#VALUE!" + ROW[1:], "line 1: .*'#VALUE!'"),
        (ROW + " 1", "line 2: 12 numbers, where the first row has 13"),
        (ROW.replace("133", "nan"), "line 1: it holds NaN"),
        (" ".join(ROW.split()[::-1]), "row 1 describes no detector"),
        (ROW.replace("0.15", "0"), "row 1 describes no detector"),
    ],
)
def test_bad_geometry_text(tmp_path, line, message):
    (tmp_path / "a.geom").write_text(f"{line}\n{ROW}\n")
    with pytest.raises(UnrollkitError, match=message):
        read_vectors(tmp_path / "a.geom")
