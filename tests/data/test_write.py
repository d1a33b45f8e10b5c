import nibabel
import numpy as np
import pytest
import tifffile
from PIL import Image

from tests.data.ct_files import write_images
from tests.data.writers import read_volume_with_spacing
from unrollkit.cli import main
from unrollkit.errors import UnrollkitError
from unrollkit.io.write import check_output, write_preview, write_volume

VOLUME = np.random.default_rng(0).normal(size=(3, 5, 4)).astype(np.float32)
SPACING = (2.0, 0.75, 0.5)


@pytest.mark.parametrize("volume", [VOLUME, VOLUME[:1], VOLUME[..., :1]])
@pytest.mark.parametrize("name", ["a.nii", "a.Nii.GZ", "a.tif", "a.TIFF", "a.NPY"])
def test_a_volume_reads_back(tmp_path, name, volume):
    path = tmp_path / "new folder" / name
    write_volume(path, volume, SPACING)
    values, spacing = read_volume_with_spacing(path)
    np.testing.assert_array_equal(values, volume, strict=True)
    assert spacing == (None if name == "a.NPY" else pytest.approx(SPACING))
    assert list(path.parent.iterdir()) == [path]


def test_other_programs_see_the_voxel_size(tmp_path):
    write_volume(tmp_path / "a.nii.gz", VOLUME, SPACING)
    image = nibabel.load(tmp_path / "a.nii.gz")
    np.testing.assert_array_equal(image.get_fdata(), VOLUME.T)
    assert image.header.get_zooms() == SPACING[::-1]
    np.testing.assert_allclose(image.affine @ [1.5, 2, 1, 1], [0, 0, 0, 1])
    write_volume(tmp_path / "a.tif", VOLUME, SPACING)
    with tifffile.TiffFile(tmp_path / "a.tif") as tiff:
        assert (tiff.imagej_metadata["slices"], tiff.imagej_metadata["spacing"]) == (3, 2.0)
        assert tiff.pages.first.resolution == pytest.approx((2, 4 / 3))


def test_nothing_is_overwritten_unasked(tmp_path):
    path = tmp_path / "a.npy"
    write_volume(path, VOLUME, None)
    with pytest.raises(UnrollkitError, match="a.npy exists"):
        write_volume(path, 2 * VOLUME, None)
    np.testing.assert_array_equal(np.load(path), VOLUME)
    write_volume(path, 2 * VOLUME, None, overwrite=True)
    np.testing.assert_array_equal(np.load(path), 2 * VOLUME)
    with pytest.raises(UnrollkitError, match="end its name in .nii, "):
        check_output(tmp_path / "a.raw", overwrite=True)
    with pytest.raises(UnrollkitError, match="not a writable folder"):
        check_output(path / "b.npy", overwrite=True)


def test_a_preview_replaces_only_a_preview_and_only_if_asked(tmp_path):
    Image.new("L", (4, 4)).save(tmp_path / "a.png")
    photo = (tmp_path / "a.png").read_bytes()
    pictures = [write_preview(tmp_path / "a.nii", VOLUME, None, each) for each in (1, 1, 0)]
    assert [path.name for path in pictures] == ["a-2.png", "a-2.png", "a-3.png"]
    assert (tmp_path / "a.png").read_bytes() == photo


def test_overwrite_does_not_reach_the_scans_own_images(tmp_path, capsys):
    scan = write_images(tmp_path, np.full((4, 8, 8), 9000, "u2"), angles={"step": 90})
    before = (view := tmp_path / "view2.tif").read_bytes()
    assert main(["reconstruct", str(scan), "--out", str(view), "--overwrite"]) == 2
    assert "part of the scan" in capsys.readouterr().err and view.read_bytes() == before


def test_the_preview_has_one_window(tmp_path):
    volume = np.ones((31, 31, 31))
    volume[15], volume[:, 15] = 0.5, 0
    picture = write_preview(tmp_path / "a.nii.gz", volume, (1.0, 1.0, 1.0))
    assert picture == tmp_path / "a.png"
    with Image.open(picture) as image:
        grey = np.asarray(image.convert("L"))
    levels = grey[len(grey) // 4, (np.array([0.2, 0.5, 0.85]) * grey.shape[1]).astype(int)]
    assert levels == pytest.approx([128, 0, 255], abs=2)
