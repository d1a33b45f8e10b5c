from functools import partial

import imagecodecs
import numpy as np
import pydicom
import pytest
from pydicom import encaps, uid

import unrollkit as uk
from tests.data.writers import body, dicom_slice, read_volume_with_spacing, write_dicom_series
from unrollkit.errors import UnrollkitError
from unrollkit.io.discover import discover
from unrollkit.io.volumes import read_volume

BODY = body()


def test_a_series_is_ordered_scaled_and_spaced_by_its_headers(tmp_path):
    files = write_dicom_series(tmp_path / "a", BODY)
    (tmp_path / "a" / "README").write_text("a stray")
    scout = dicom_slice(BODY[:, 3], (0, 0, 0), ImageType=["ORIGINAL", "PRIMARY", "LOCALIZER"])
    scout.save_as(tmp_path / "a" / "scout.dcm", enforce_file_format=True)
    volume, spacing = read_volume_with_spacing(tmp_path / "a")
    np.testing.assert_array_equal(volume, BODY)
    assert spacing == pytest.approx((1.5, 0.7, 0.9))
    (source,) = discover(tmp_path)
    assert source.files == tuple(files) and "scout.dcm" in source.notes[0]
    np.testing.assert_array_equal(read_volume(files[3]), BODY[3:4])


def test_oblique_slices_follow_their_normal_and_a_tilt_is_noted(tmp_path):
    sagittal = {"ImageOrientationPatient": [0, 1, 0, 0, 0, -1]}
    write_dicom_series(tmp_path / "a", BODY, (-2, 0, 0), **sagittal)
    write_dicom_series(tmp_path / "b", BODY, (0, 0.5, 2))
    for name in "ab":
        volume, spacing = read_volume_with_spacing(tmp_path / name)
        np.testing.assert_array_equal(volume, BODY)
        assert spacing[0] == 2
    straight, tilted = discover(tmp_path)
    assert not straight.notes and "tilted by 14.0°" in tilted.notes[0]


def test_slices_without_positions_follow_their_numbers(tmp_path):
    write_dicom_series(tmp_path, BODY, ImagePositionPatient=None)
    np.testing.assert_array_equal(read_volume(tmp_path), BODY[::-1])
    assert "by instance number" in discover(tmp_path)[0].notes[0]


def test_an_enhanced_file_is_one_volume(tmp_path):
    order = [2, 0, 1, 5, 4, 3, 8, 7, 6]
    data = dicom_slice(BODY[order], (0, 0, 0), PerFrameFunctionalGroupsSequence=[])
    del data.ImagePositionPatient
    for index in order:
        group, place = pydicom.Dataset(), pydicom.Dataset()
        place.ImagePositionPatient, group.PlanePositionSequence = [0, 0, 3 * index], [place]
        data.PerFrameFunctionalGroupsSequence.append(group)
    for name in ("a.dcm", "b.dcm"):
        data.save_as(tmp_path / name, enforce_file_format=True)
    volume, spacing = read_volume_with_spacing(tmp_path / "a.dcm")
    np.testing.assert_array_equal(volume, BODY)
    assert spacing == pytest.approx((3, 0.7, 0.9))
    assert [(s.name, s.shape) for s in discover(tmp_path)] == [("a", BODY.shape), ("b", BODY.shape)]


@pytest.mark.parametrize(
    ("syntax", "encode"),
    [
        (uid.JPEGLosslessSV1, partial(imagecodecs.jpeg8_encode, lossless=True, bitspersample=16)),
        (uid.JPEGLSLossless, imagecodecs.jpegls_encode),
        (uid.JPEG2000Lossless, partial(imagecodecs.jpeg2k_encode, codecformat="j2k")),
    ],
)
def test_compressed_slices(tmp_path, syntax, encode):
    files = write_dicom_series(tmp_path, BODY)
    for path in files:
        data = pydicom.dcmread(path)
        data.PixelData = encaps.encapsulate([bytes(encode(data.pixel_array))])
        data.file_meta.TransferSyntaxUID = syntax
        data.save_as(path)
    np.testing.assert_array_equal(read_volume(tmp_path), BODY)
    files[-1].write_bytes(files[-1].read_bytes()[:-30])
    with pytest.raises(UnrollkitError, match=f"{files[-1].name}.*truncated"):
        read_volume(tmp_path)


@pytest.mark.parametrize(
    ("tags", "message"),
    [
        ({"ImagePositionPatient": [-4, -4, -4]}, "at one place"),
        ({"ImagePositionPatient": [-4, -4, 9.5]}, "lie 3 mm apart, and other slices 1.5"),
        ({"SeriesInstanceUID": "1.9"}, "2 DICOM series"),
        ({"ImagePositionPatient": None}, "has no position"),
        ({"PixelSpacing": [1, 1]}, "differ in pixel size"),
        ({"ImageOrientationPatient": [0, 1, 0, 1, 0, 0]}, "differ in orientation"),
        ({"ImageType": ["ORIGINAL", "MOSAIC"]}, "mosaic"),
        ({"Rows": 9000}, "4,096"),
    ],
)
def test_a_slice_that_does_not_fit_is_named(tmp_path, tags, message):
    path = write_dicom_series(tmp_path, BODY)[4]
    data = pydicom.dcmread(path)
    data.update(tags)
    data.save_as(path)
    with pytest.raises(UnrollkitError, match=message):
        discover(tmp_path)


def test_a_cut_end_slice_is_never_passed_over(tmp_path):
    path = write_dicom_series(tmp_path, BODY[:4])[-1]
    whole = path.read_bytes()
    for length in range(0, len(whole), 29):
        path.write_bytes(whole[:length])
        with pytest.raises(UnrollkitError, match=path.name):
            read_volume(tmp_path)


def test_two_series_in_one_folder_are_not_mixed(tmp_path):
    for path in write_dicom_series(tmp_path, BODY[:5], SeriesInstanceUID="1.9"):
        path.rename(tmp_path / f"{path.name}.dcm")
    write_dicom_series(tmp_path, BODY)
    with pytest.raises(UnrollkitError, match=r"2 DICOM series \(9 slices .* 5 slices"):
        read_volume(tmp_path)


def test_training_on_series_is_training_on_their_volumes(tmp_path):
    (tmp_path / "npy").mkdir()
    (tmp_path / "npy" / "layout.yaml").write_text("voxel_size: [1.5, 0.7, 0.9]")
    for seed in range(3):
        study = {"StudyInstanceUID": f"1.{seed // 2}"}
        write_dicom_series(tmp_path / "dicom" / f"p{seed}", body(seed=seed), **study)
        np.save(tmp_path / "npy" / f"p{seed}.npy", body(seed=seed) + 1000)
    first, second, third = discover(tmp_path / "dicom")
    assert first.subjects == second.subjects != third.subjects
    small = {"shape": (12, 12, 16), "noise": 0}
    runs = [
        uk.train(
            "smoke-cbct",
            data={"path": tmp_path / kind, **small},
            method="fdk",
            out=tmp_path / "runs",
        )
        for kind in ("dicom", "npy")
    ]
    assert runs[0].split == runs[1].split
    assert runs[0].psnr == pytest.approx(runs[1].psnr, abs=1e-3) and runs[0].psnr > 15


@pytest.mark.parametrize(
    ("name", "spacing", "figures"),
    [
        ("dicom/CT5N", (2.5, 0.488281, 0.488281), (-888, 85, -138.531)),
        ("dicom/CT_small.dcm", (5, 0.661468, 0.661468), (-896, 1167, -119.074)),
        ("dicom/philips_phantom", (5, 0.451172, 0.451172), (-1024, 782, -830.606)),
        ("metaimage/head.mha", (1.5, 3.2, 3.2), (0, 3926, 507.687)),
        ("nrrd/BallBinary30x30x30_bz2.nrrd", (1, 1, 1), (0, 257, 136.381)),
        ("nrrd/BallBinary30x30x30.nhdr", (1, 1, 1), (0, 257, 136.381)),
    ],
)
def test_public_volumes(real_data, name, spacing, figures):
    volume, found = read_volume_with_spacing(real_data / "public_formats" / name)
    assert found == pytest.approx(spacing, rel=1e-5)
    assert (volume.min(), volume.max(), volume.mean(dtype=float)) == pytest.approx(
        figures, abs=1e-3
    )
