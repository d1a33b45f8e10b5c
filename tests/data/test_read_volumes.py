import gzip
import subprocess
import sys

import nibabel
import numpy as np
import pytest
import tifffile
from PIL import Image

from tests.data.writers import read_volume_with_spacing
from unrollkit.errors import UnrollkitError
from unrollkit.io.discover import discover
from unrollkit.io.volumes import read_volume

VOLUME = np.random.default_rng(0).integers(0, 30_000, (12, 7, 9)).astype(np.uint16)


def save_nifti(path, array=VOLUME, kind=nibabel.Nifti1Image):
    data = kind(array.T, np.diag([0.5, 0.75, 2.0, 1.0])).to_bytes()
    path.write_bytes(gzip.compress(data) if path.suffix.lower() == ".gz" else data)


def save_npy(path, array=VOLUME):
    with path.open("wb") as file:
        np.save(file, array)


def save_pages(path, array=VOLUME, **options):
    first, *rest = (Image.fromarray(plane) for plane in array)
    first.save(path, save_all=True, append_images=rest, **options)


def append_pages(path, array=VOLUME):
    for plane in array:
        tifffile.imwrite(path, plane, append=True)


def save_slices(folder, array=VOLUME, name="slice{}.tif"):
    folder.mkdir()
    for number, plane in enumerate(array, 1):
        Image.fromarray(plane).save(folder / name.format(number))


WRITERS = {
    "plain.nii": save_nifti,
    "UPPER.NII.GZ": save_nifti,
    "two.nii.gz": lambda path: save_nifti(path, kind=nibabel.Nifti2Image),
    "trailing.nii.gz": lambda path: save_nifti(path, VOLUME[None]),
    "plain.npy": save_npy,
    "trailing.NPY": lambda path: save_npy(path, np.asfortranarray(VOLUME[..., None], ">f8")),
    "big_endian.TIF": lambda path: tifffile.imwrite(path, VOLUME.astype("i4"), byteorder=">"),
    "trailing.tiff": lambda path: tifffile.imwrite(path, VOLUME[..., None]),
    "imagej.tif": lambda path: tifffile.imwrite(path, VOLUME, imagej=True),
    "one_header.tif": lambda path: tifffile.imwrite(path, VOLUME, imagej=True, truncate=True),
    "pages.tif": save_pages,
    "appended.tif": append_pages,
    "lzw.tif": lambda path: save_pages(path, compression="tiff_lzw"),
    "unpadded": save_slices,
    "png": lambda path: save_slices(path, name="2024_scan3_{:04d}.PNG"),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_form_gives_the_same_volume(tmp_path, name):
    WRITERS[name](tmp_path / name)
    volume = read_volume(tmp_path / name)
    assert volume.dtype == np.float32
    np.testing.assert_array_equal(volume, VOLUME)
    for place in (tmp_path, tmp_path / name):
        (source,) = discover(place)
        assert (source.kind, source.shape) == ("volume", VOLUME.shape)


@pytest.mark.parametrize("share", [0, 0.05, 0.5, 0.8, 0.93])
@pytest.mark.parametrize("name", [name for name in WRITERS if "." in name])
def test_a_truncated_file_is_named_from_its_headers(tmp_path, name, share):
    path = tmp_path / name
    WRITERS[name](path)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    for read in (read_volume, discover)[: 1 if name.lower().endswith(".gz") else 2]:
        with pytest.raises(UnrollkitError, match=f"{name}.*truncated"):
            read(path)


def test_nifti_scaling_units_and_byte_order(tmp_path):
    header = nibabel.Nifti1Header(endianness=">")
    header.set_data_shape(VOLUME.T.shape)
    header.set_data_dtype(np.int16)
    header.set_zooms((50, 75, 200))
    header.set_xyzt_units("micron")
    header.set_slope_inter(0.5, -1000)
    header.set_data_offset(352)
    path = tmp_path / "scaled.nii"
    path.write_bytes(header.binaryblock + bytes(4) + VOLUME.astype(">i2").tobytes())
    volume, spacing = read_volume_with_spacing(path)
    np.testing.assert_array_equal(volume, 0.5 * VOLUME - 1000)
    assert spacing == pytest.approx((0.2, 0.075, 0.05))


def test_tiff_spacing(tmp_path):
    imagej = {"axes": "ZYX", "spacing": 200, "unit": "micron"}
    ome = {"axes": "ZYX", "PhysicalSizeZ": 200, "PhysicalSizeY": 75, "PhysicalSizeX": 50}
    resolution = (1 / 50, 1 / 75)
    tifffile.imwrite(
        tmp_path / "a.tif", VOLUME, imagej=True, resolution=resolution, metadata=imagej
    )
    tifffile.imwrite(tmp_path / "b.tif", VOLUME, ome=True, metadata=ome)
    tifffile.imwrite(tmp_path / "c.tif", VOLUME, resolution=(72, 72))
    spacings = [read_volume_with_spacing(tmp_path / f"{name}.tif")[1] for name in "abc"]
    assert spacings == [pytest.approx((0.2, 0.075, 0.05))] * 2 + [None]


def test_strays_and_varied_extensions_among_slices(tmp_path):
    folder = tmp_path / "stack"
    save_slices(folder)
    (folder / "slice3.tif").rename(folder / "Slice3.TIFF")
    for name in ("Thumbs.db", ".DS_Store", "._slice1.tif", "notes.txt", "log.yaml"):
        (folder / name).write_bytes(b"\0\5stray")
    Image.new("RGB", (5, 5)).save(folder / "preview.png")
    Image.new("RGB", (5, 5)).save(folder / "overview.tif")
    np.testing.assert_array_equal(read_volume(folder), VOLUME)
    assert len(discover(folder)[0].files) == len(VOLUME)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("slice5.tif", None, "slice 5 is missing, between slice4.tif and slice6.tif"),
        ("slice1.tif", np.ones((9, 7), "u2"), "slice1.tif has size 9×7, but the other .* 7×9"),
        ("slice2.tif", np.full((7, 9), np.nan, "f4"), "slice2.tif holds 63 NaN"),
        ("slice2.tif", np.ones((7, 9, 3), "u1"), "slice2.tif is a colour image"),
        ("slice02.tif", VOLUME[0], "carry the same number"),
    ],
)
def test_a_bad_slice_is_named(tmp_path, name, content, message):
    folder = tmp_path / "stack"
    save_slices(folder)
    (folder / name).unlink(missing_ok=True)
    if content is not None:
        tifffile.imwrite(folder / name, content)
    with pytest.raises(UnrollkitError, match=message):
        read_volume(folder)


def test_two_series_are_not_mixed(tmp_path):
    for name in (f"{kind}_{number}.tif" for kind in ("fdk", "full") for number in range(4)):
        tifffile.imwrite(tmp_path / name, VOLUME[0])
    with pytest.raises(UnrollkitError, match="more than one series.*fdk_0.tif and full_0.tif"):
        read_volume(tmp_path)


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.where(VOLUME.max() == VOLUME, np.inf, VOLUME), "holds 1 NaN or infinite"),
        (np.ones((2, 3, 4, 5)), "has size 2×3×4×5"),
        (np.ones((2, 3, 4), complex), "real numbers are needed"),
        (np.array([{}]), "Python objects"),
    ],
)
def test_arrays_that_are_no_volume(tmp_path, array, message):
    np.save(tmp_path / "bad.npy", array)
    with pytest.raises(UnrollkitError, match=f"bad.npy.*{message}"):
        read_volume(tmp_path / "bad.npy")


@pytest.mark.parametrize(("shape", "message"), [((5000, 2, 2), "4,096"), ((4096,) * 4, "GiB")])
def test_huge_headers_are_refused(tmp_path, shape, message):
    with (tmp_path / "huge.npy").open("wb") as file:
        declared = {"descr": "<f4", "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(file, declared)
        file.truncate(file.tell() + 80_000)
    header = nibabel.Nifti1Header()
    header.set_data_shape(shape)
    (tmp_path / "huge.nii").write_bytes(header.binaryblock)
    for name in ("huge.npy", "huge.nii"):
        with pytest.raises(UnrollkitError, match=f"{name}.*({message}|truncated)"):
            read_volume(tmp_path / name)


def test_a_huge_tiff_header_is_refused(tmp_path):
    save_pages(tmp_path / "huge.tif")
    with tifffile.TiffFile(tmp_path / "huge.tif", mode="r+") as tiff:
        tiff.pages.first.tags["ImageWidth"].overwrite(60_000)
    with pytest.raises(UnrollkitError, match="huge.tif declares a size of 7×60000"):
        read_volume(tmp_path / "huge.tif")


def test_discover_names_and_orders_what_it_finds(tmp_path):
    (tmp_path / "more").mkdir()
    save_npy(tmp_path / "more" / "case2.npy")
    save_nifti(tmp_path / "case10.nii.gz")
    save_pages(tmp_path / "case2.tif")
    save_slices(tmp_path / "case3")
    for name in ("case2.png", "case10.png"):
        Image.new("RGB", (5, 5)).save(tmp_path / name)
    assert [source.name for source in discover(tmp_path)] == [
        "case2",
        "case3",
        "case10",
        "more-case2",
    ]


def test_discover_refuses_what_is_no_data_set(tmp_path):
    with pytest.raises(UnrollkitError, match="absent does not exist"):
        discover(tmp_path / "absent")
    with pytest.raises(UnrollkitError, match="holds no data.*NIfTI"):
        discover(tmp_path)
    save_npy(tmp_path / "a.npy")
    save_npy(tmp_path / "b.npy", np.fft.fftshift(np.fft.fft2(VOLUME * [1j]), (1, 2)))
    with pytest.raises(UnrollkitError, match=r"mixes a volume \(a.npy\) and k-space \(b.npy\)"):
        discover(tmp_path)
    save_nifti(tmp_path / "a.nii")
    with pytest.raises(UnrollkitError, match="both called 'a'"):
        discover(tmp_path)


def test_discover_does_not_import_torch():
    code = "import sys, unrollkit.io.discover; assert 'torch' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_real_volumes(real_data):
    shapes = {source.name: source.shape for source in discover(real_data / "ct_volumes")}
    assert shapes == {
        "bonsai": (256, 256, 256),
        "CT_pitch": (58, 248, 175),
        "engine": (128, 256, 256),
        "head": (93, 64, 64),
        "walnut": (114, 96, 128),
    }
    assert len(discover(real_data / "mr_volumes")) == 4
    for name, spacing in {
        "head.tif": (1.5, 3.2, 3.2),
        "CT_pitch.nii.gz": (2.4, 0.81, 0.81),
    }.items():
        _, found = read_volume_with_spacing(real_data / "ct_volumes" / name)
        assert found == pytest.approx(spacing, abs=0.01)
