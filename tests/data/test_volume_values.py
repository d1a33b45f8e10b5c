"""Volumes whose stored numbers or names are not what they first seem."""

import gzip

import nrrd
import numpy as np
import pytest
import SimpleITK as sitk
import tifffile
from scipy import ndimage
from scipy.spatial.transform import Rotation

from tests.data.writers import body, read_volume_with_spacing, write_dicom_series
from unrollkit.data.resample import resample_file
from unrollkit.errors import UnrollkitError
from unrollkit.io.discover import discover, revision
from unrollkit.io.volumes import read_volume, read_volume_file

BODY = body()


@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize("name", ["a.nrrd", "a.nhdr", "a.mha", "a.mhd"])
def test_nrrd_and_metaimage(tmp_path, name, packed):
    image = sitk.GetImageFromArray(BODY.astype("i2"))
    image.SetSpacing((0.9, 0.7, 1.5))
    image.SetDirection((0, 1, 0, -1, 0, 0, 0, 0, 1))
    sitk.WriteImage(image, tmp_path / name, packed)
    path = (tmp_path / name).rename(tmp_path / name.upper())
    volume, spacing = read_volume_with_spacing(path)
    np.testing.assert_array_equal(volume, BODY)
    assert spacing == pytest.approx((1.5, 0.7, 0.9))
    assert set(discover(tmp_path)[0].files) == set(tmp_path.iterdir())


@pytest.mark.parametrize("encoding", ["bzip2", "ascii", "raw"])
def test_nrrd_encodings_and_units(tmp_path, encoding):
    header = {"encoding": encoding, "spacings": [9, 7, 15], "units": ["um"] * 3}
    nrrd.write(str(tmp_path / "a.nrrd"), BODY.astype(">f8").T, header)
    volume, spacing = read_volume_with_spacing(tmp_path / "a.nrrd")
    np.testing.assert_array_equal(volume, BODY)
    assert spacing == pytest.approx((0.015, 0.007, 0.009))


@pytest.mark.parametrize("name", ["a.nrrd", "a.mha"])
def test_colour_images_are_no_volumes(tmp_path, name):
    sitk.WriteImage(sitk.GetImageFromArray(BODY[..., :3], isVector=True), tmp_path / name)
    with pytest.raises(UnrollkitError, match="channel"):
        read_volume(tmp_path / name)


@pytest.mark.parametrize(("sides", "message"), [("2 2 2", "more than"), ("9999 2 2", "4,096")])
def test_declared_sizes_bound_what_is_unpacked(tmp_path, sides, message):
    heads = {
        "a.nrrd": f"NRRD0004\ntype: uchar\ndimension: 3\nsizes: {sides}\nencoding: gzip\n\n",
        "a.mha": f"NDims = 3\nDimSize = {sides}\nElementType = MET_UCHAR\nCompressedData = True\n"
        "ElementDataFile = LOCAL\n",
    }
    for name, head in heads.items():
        (tmp_path / name).write_bytes(head.encode() + gzip.compress(bytes(10**7), 1))
        with pytest.raises(UnrollkitError, match=message):
            read_volume(tmp_path / name)


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        ("i2", {"compression": "lzw", "predictor": True}),
        ("i4", {"compression": "lzw"}),
        ("f4", {"compression": "lzw"}),
        ("f8", {"compression": "zlib", "predictor": True}),
        ("i2", {"compression": "zstd"}),
        ("f4", {"compression": "packbits", "tile": (16, 16)}),
    ],
)
def test_compressed_tiff(tmp_path, dtype, options, order):
    tifffile.imwrite(tmp_path / "a.tif", BODY.astype(dtype), byteorder=order, **options)
    np.testing.assert_array_equal(read_volume(tmp_path / "a.tif"), BODY)


def test_imagej_signed_values(tmp_path):
    def save(path, values):
        line = {"cf": 0, "c0": -32768.0, "c1": 1.0}
        tifffile.imwrite(path, (values + 32768).astype("u2"), imagej=True, metadata=line)

    save(tmp_path / "a.tif", BODY)
    (tmp_path / "b").mkdir()
    for number, plane in enumerate(BODY):
        save(tmp_path / "b" / f"{number}.tif", plane)
    for source in discover(tmp_path):
        np.testing.assert_array_equal(read_volume(source.path), BODY)
        assert "calibration is applied" in source.notes[0] and revision(source) == 2


@pytest.mark.parametrize(
    ("name", "start", "step"),
    [
        ("z={:.1f}", -20, 2.5),
        ("z={:.2f}mm", -1.9, 0.1),
        ("z={:g}", -0.75, 0.25),
        ("z{:.1f}", -30, 1.5),
        ("z{:+04d}", -3, 1),
        ("scan-7_{}", -12, 1),
        ("slice-{}", -4, 1),
        ("slice-{}", -14, 1),
        ("{}", -9, 1),
        ("slice-{}", 5, 1),
        ("2024-05-{:02d}", 3, 2),
        ("scan.1.{}", 7, 1),
        ("cut-{:.1f}", 0.5, 0.5),
    ],
)
def test_slices_follow_the_signed_numbers_in_their_names(tmp_path, name, start, step):
    for index, plane in enumerate(BODY):
        tifffile.imwrite(tmp_path / f"{name.format(start + index * step)}.tif", plane)
    np.testing.assert_array_equal(read_volume(tmp_path), BODY)
    (tmp_path / f"{name.format(start + 5 * step)}.tif").unlink()
    with pytest.raises(UnrollkitError, match="is missing"):
        read_volume(tmp_path)


CYLINDER = body((8, 26, 26))
OUTSIDE = np.hypot(*np.ogrid[-12.5:13, -12.5:13]) > 13


def prepared(path, values=None):
    if values is not None:
        np.save(path, values)
    fine, _, notes = resample_file(path, read_volume(path).shape, 1, False)
    return fine.numpy(), " ".join(notes)


@pytest.mark.parametrize("noise", [0, 25])
@pytest.mark.parametrize("padding", [-32768, -3024, -2048, -2000, -1500, -1024, 63536])
@pytest.mark.parametrize("air", [0, -1000])
def test_padding_becomes_air_whatever_the_units(tmp_path, air, padding, noise):
    truth = CYLINDER + 1000 + np.random.default_rng(0).normal(0, noise, CYLINDER.shape)
    found, notes = prepared(tmp_path / "a.npy", np.where(OUTSIDE, padding, truth + air))
    np.testing.assert_allclose(found, np.where(OUTSIDE, 0, truth.clip(0)), atol=1e-2)
    assert ("Hounsfield" in notes) == (air == -1000)
    assert ("padding" in notes) == (abs(padding - air) > 100)
    assert revision(discover(tmp_path)[0]) == (1 if air and padding < 0 else 2)


def test_padding_with_a_blurred_edge(tmp_path):
    blurred = ndimage.uniform_filter(np.where(OUTSIDE, -2000, CYLINDER + 1000), (1, 2, 2))
    np.testing.assert_allclose(prepared(tmp_path / "a.npy", blurred)[0], blurred.clip(0), atol=1e-2)


def test_air_that_is_in_doubt_must_be_stated(tmp_path):
    tissue = np.where(OUTSIDE, -2000, CYLINDER / 10)  # Fat and muscle, and no air.
    with pytest.raises(UnrollkitError, match=r"`air: -1000` in a.layout.yaml"):
        prepared(tmp_path / "a.npy", tissue)
    (tmp_path / "a.layout.yaml").write_text("air: -1000")
    np.testing.assert_allclose(prepared(tmp_path / "a.npy")[0], (tissue + 1000).clip(0), atol=1e-2)
    assert discover(tmp_path)[0].files[-1].name == "a.layout.yaml"
    write_dicom_series(tmp_path / "b", CYLINDER // 10, PixelSpacing=[1.5, 1.5])
    np.testing.assert_allclose(prepared(tmp_path / "b")[0], CYLINDER // 10 + 1000, atol=1e-2)


@pytest.mark.parametrize("name", ["a.layout.YAML", "Layout.yml", "a.npy.LAYOUT.YML"])
def test_a_layout_file_named_in_capitals_applies(tmp_path, name):
    np.save(tmp_path / "a.npy", np.ones((3, 4, 5)))
    (tmp_path / name).write_text("voxel_size: [3, 2, 1]")
    assert read_volume_with_spacing(tmp_path / "a.npy")[1] == (3, 2, 1)


@pytest.mark.parametrize("name", ["a.nii.gz", "a.nrrd", "a.mha", "series"])
def test_the_header_places_each_voxel(tmp_path, name):
    image = sitk.GetImageFromArray(BODY.astype("i2"))
    turn = Rotation.from_euler("xyz", [20, -35, 100], degrees=True).as_matrix()
    image.SetSpacing((0.9, 0.7, 1.5))
    image.SetOrigin((-4, -4, -4))
    image.SetDirection(turn.ravel())
    if name == "series":
        axes = turn.T[:2].ravel().round(6).tolist()
        write_dicom_series(tmp_path / name, BODY, 1.5 * turn[:, 2], ImageOrientationPatient=axes)
    else:
        sitk.WriteImage(image, tmp_path / name)
    left, back, head = image.TransformIndexToPhysicalPoint((20, 3, 7))
    found = read_volume_file(tmp_path / name)[1].affine @ [7, 3, 20, 1]
    np.testing.assert_allclose(found, [-left, -back, head, 1], atol=0.01)
