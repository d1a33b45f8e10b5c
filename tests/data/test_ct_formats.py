import h5py
import numpy as np
import pytest
import tifffile

from tests.data.ct_files import (
    ANGLES,
    HALF_TURN,
    describe,
    write_data_exchange,
    write_nikon,
    write_nxtomo,
    write_rtk,
    write_skyscan,
)
from tests.operators.ellipsoids import body, error
from unrollkit.errors import UnrollkitError
from unrollkit.io.ct.scans import is_ct_scan, open_ct_scan
from unrollkit.io.discover import discover
from unrollkit.io.scans import read_scan

SCANS = {
    "Nikon": (write_nikon, {}),
    "Nikon, as a scanner turns": (
        write_nikon,
        {"angles": -ANGLES, "step": 10, "InitialAngle": 20, "offset": -1.6, "extra": 1},
    ),
    "SkyScan": (write_skyscan, {}),
    "SkyScan, low axis": (write_skyscan, {"line": 10, "Reference Intensity": 30000}),
    "RTK": (write_rtk, {}),
    "RTK, rolled": (write_rtk, {"roll": 87}),
    "RTK, parallel": (write_rtk, {"angles": HALF_TURN, "parallel": True}),
    "NXtomo": (write_nxtomo, {"offset": 1.3}),
    "NXtomo, parallel": (write_nxtomo, {"angles": HALF_TURN, "offset": -2.2, "parallel": True}),
    "Data Exchange": (write_data_exchange, {"offset": 2.4}),
    "Data Exchange, to 180°": (write_data_exchange, {"angles": np.arange(46) * 4, "offset": -1}),
    "Data Exchange, sinograms": (write_data_exchange, {"sinograms": True}),
}


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", SCANS)
def test_each_format_gives_the_object_in_its_orientation_and_scale(tmp_path, name):
    write, options = SCANS[name]
    path = write(tmp_path, **options)
    scan = read_scan(path)
    assert scan.voxel_size == pytest.approx((0.9,) * 3, rel=0.002)
    assert error(scan.target, body(), 0.9) < 0.1
    (source,) = discover(tmp_path)
    assert source.has_target and source.shape == scan.target.shape[2:]
    assert open_ct_scan(path).facts["format"] == name.split(",")[0]


def test_a_description_states_keys_for_a_scanners_file(tmp_path):
    file = write_nikon(tmp_path, offset=1.0)
    (tmp_path / "gear_recon.xtekct").write_bytes(file.read_bytes())
    assert [source.path for source in discover(tmp_path)] == [file]
    path = describe(tmp_path, projections=file.name, bin=2, axis_offset=1.0)
    scan = read_scan(path)
    assert scan.target.shape[2:] == (11, 17, 17) and scan.notes == ()
    assert error(scan.target, body(), 1.8) < 0.12
    (source,) = discover(tmp_path)
    assert source.path == path and file in source.files


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"Projections": 9}, "describes 9 images .* holds 4"),
        ({"DetectorPixelsX": 22}, "describes 4 images of 22×22, but .* of 22×34"),
        ({"WhiteLevel": "high"}, "WhiteLevel must be a number"),
        ({"SrcToObject": 0}, "SrcToObject must be positive"),
        ({"ObjectTilt": 30}, "laminography"),
        ({"Units": "in"}, "only mm"),
        ({"VoxelsX": 9000}, "4,096.*projections: gear.xtekct"),
        ({"Name": "other"}, "None of its 4 images.*source to axis 90 mm"),
    ],
)
def test_a_bad_nikon_file_names_the_cause(tmp_path, changes, message):
    with pytest.raises(UnrollkitError, match=message):
        read_scan(write_nikon(tmp_path, ANGLES[:4], **changes))


def test_a_skyscan_folder_is_one_scan_and_its_reconstruction_a_volume(tmp_path):
    log = write_skyscan(tmp_path)
    (slices := tmp_path / "Rec").mkdir()
    for folder in (tmp_path, slices):
        (folder / "bone 7µm__rec.log").write_bytes(log.read_bytes())
    for number in range(4):
        tifffile.imwrite(slices / f"bone 7µm__rec{number:08}.tif", np.eye(5, dtype="u2"))
    assert [(s.path, s.views) for s in discover(tmp_path)] == [(log, len(ANGLES))]
    assert [s.kind for s in discover(slices)] == ["volume"]
    assert read_scan(tmp_path).y.equal(read_scan(log).y)
    path = describe(tmp_path, projections=log.name, bin=2)
    assert [s.path for s in discover(tmp_path)] == [path]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"Number Of Files": 9}, "describes 9 images .* holds 5"),
        ({"Number Of Rows": 34}, "describes 5 images of 34×34"),
        ({"Scanning Trajectory": "SPIRAL"}, "only ROUND"),
        ({"Optical Axis (line)": 99}, "Optical Axis.* outside"),
        ({"Image Pixel Size (um)": ""}, "Pixel Size .um. must be a number"),
    ],
)
def test_a_bad_skyscan_log_names_the_cause(tmp_path, changes, message):
    with pytest.raises(UnrollkitError, match=message):
        read_scan(write_skyscan(tmp_path, ANGLES[:4], **changes))


def test_an_axis_that_the_views_do_not_show_must_be_stated(tmp_path):
    path = write_data_exchange(tmp_path)
    with h5py.File(path, "r+") as file:
        shape = file["exchange/data"].shape
        file["exchange/data"][:] = np.random.default_rng(0).normal(30_000, 100, shape)
    with pytest.raises(UnrollkitError, match="no offset.*`axis_offset: 0`"):
        read_scan(path)
    assert read_scan(describe(tmp_path, projections=path.name, axis_offset=0)).y.shape[3] == 45


def test_what_data_exchange_leaves_out_is_asked_for_or_noted(tmp_path):
    path = write_data_exchange(tmp_path)
    whole = read_scan(path)
    with h5py.File(path, "r+") as file:
        del file["exchange/theta"], file["measurement"]
    with pytest.raises(UnrollkitError, match="states no angles.*projections: scan.h5"):
        read_scan(path)
    scan = read_scan(describe(tmp_path, projections="scan.h5", angles={"step": 4}))
    assert scan.voxel_size is None and "No pixel size" in scan.notes[0]
    np.testing.assert_allclose(scan.target, 0.9 * whole.target, atol=1e-5)


def test_nxtomo_with_its_images_in_another_file(tmp_path):
    path, name = write_nxtomo(tmp_path), "entry0000/instrument/detector/data"
    whole = read_scan(path, target=False)
    with h5py.File(path, "r+") as file, h5py.File(tmp_path / "frames.h5", "w") as frames:
        frames["data"] = file.pop(name)[()]
        layout = h5py.VirtualLayout(frames["data"].shape, "u2")
        layout[:] = h5py.VirtualSource("frames.h5", "data", layout.shape)
        file.create_virtual_dataset(name, layout)
    assert read_scan(path, target=False).y.equal(whole.y)
    assert tmp_path / "frames.h5" in open_ct_scan(path).files
    (tmp_path / "frames.h5").unlink()
    with pytest.raises(UnrollkitError, match="frames.h5, which is missing"):
        read_scan(path)


def test_an_nxtomo_helix_and_an_absurd_size_are_refused(tmp_path):
    path = write_nxtomo(tmp_path)
    with h5py.File(path, "r+") as file:
        file["entry0000/sample/z_translation"] = np.linspace(0, 9, len(ANGLES) + 4)
    with pytest.raises(UnrollkitError, match="z_translation changes"):
        read_scan(path)
    with h5py.File(tmp_path / "huge.h5", "w") as file:
        file.create_dataset("exchange/data", (10**9, 4000, 4000), "u2", chunks=(1, 9, 9))
    with pytest.raises(UnrollkitError, match="at most 100,000 images"):
        read_scan(tmp_path / "huge.h5")


def test_other_files_are_no_ct_scans(tmp_path):
    with h5py.File(tmp_path / "brain.h5", "w") as file:
        file["kspace"], file["dataset/xml"] = np.ones((2, 2, 4, 4), complex), "<header/>"
    texts = {"a.xml": "<CTProfile/>", "b.yaml": "kspace: brain.h5\naxes: coil x y", "c.h5": "cut"}
    for name, text in texts.items():
        (tmp_path / name).write_text(text)
    assert not any(map(is_ct_scan, tmp_path.iterdir()))


def test_the_measured_tooth_is_sharpest_at_the_axis_found(tmp_path, real_data):
    file = real_data / "public_formats/data_exchange/tooth.h5"
    scan = read_scan(file)
    assert scan.y.shape == (1, 1, 2, 181, 640)
    values = [float(value) for value in (scan.y.min(), scan.y.max(), scan.y.mean())]
    assert values == pytest.approx([-0.09764, 1.95394, 0.451677], abs=1e-5)
    negative = scan.physics.fdk(scan.y).clamp(max=0).norm()
    for offset in (-25.5, -21.5):  # A misplaced axis leaves negative arcs.
        path = describe(tmp_path, projections=str(file), axis_offset=offset, target="fdk")
        assert read_scan(path).target.clamp(max=0).norm() > 1.02 * negative


def test_a_scanners_own_nikon_file(real_data):
    scan = open_ct_scan(real_data / "public_formats/nikon/radiogram.xtekct")
    assert scan.geometry.projection_shape == (2000, 3142, 1500)
    source, centre, u, _ = scan.geometry.vectors[1].reshape(4, 3)
    lengths = np.linalg.norm([source, centre - source, u], axis=1)
    assert lengths == pytest.approx([76.75120, 1127.464, 0.2])
    assert np.degrees(np.arctan2(u[1], u[0])) == pytest.approx(3.365 + 0.1145767)
    assert "None of its" in scan.no_target_reason
