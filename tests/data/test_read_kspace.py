import h5py
import numpy as np
import pytest
from scipy import ndimage

from tests.data.layouts import centred_fft, coil_images, write_calgary
from unrollkit.errors import UnrollkitError
from unrollkit.io.discover import discover
from unrollkit.io.kspace.sampling import find_masks, read_masks
from unrollkit.io.scans import read_scan

IMAGES, MAGNITUDE = coil_images(shape=(9, 14, 11), coils=3)
HYBRID, KSPACE = centred_fft(IMAGES, (2, 3)), centred_fft(IMAGES, (1, 2, 3))
LINES = np.isin(np.arange(11), [0, 4, 5, 6, 9])
HEADER = """<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD"><encoding><reconSpace>
<matrixSize><x>10</x><y>10</y><z>1</z></matrixSize>
<fieldOfView_mm><x>7</x><y>8</y><z>5</z></fieldOfView_mm></reconSpace></encoding></ismrmrdHeader>"""


def complex_y(scan):
    return scan.y[0, 0].numpy() + 1j * scan.y[0, 1].numpy()


def save_bart(folder, kspace):
    array = np.moveaxis(kspace, 0, 3)
    sizes = " ".join(map(str, [*array.shape, *[1] * 12]))
    (folder / "k.hdr").write_text(f"# Dimensions\r\n{sizes} \r\n# Command\r\nfft 7\r\n")
    (folder / "k.cfl").write_bytes(array.astype("<c8").tobytes(order="F"))
    return folder / "k.cfl"


def save_npy(folder, kspace):
    np.save(folder / "k.npy", kspace)
    return folder / "k.npy"


def save_hdf5(folder, **data_sets):
    with h5py.File(folder / "k.h5", "w") as file:
        file.update(data_sets)
    return folder / "k.h5"


def test_calgary_comes_back_centred_and_to_scale(tmp_path):
    shape = (12, 26, 22)
    path = write_calgary(tmp_path, 2, shape)[1]
    with h5py.File(path, "r+") as file:
        file["kspace"][:, :, 19:] = 1e3  # ceil(0.85 · 22) = 19 on was not acquired.
    scan = read_scan(path)
    images, magnitude = coil_images(1, shape)
    acquired = np.broadcast_to(np.arange(22) < 19, shape[1:])
    np.testing.assert_array_equal(scan.physics.mask.squeeze(), acquired)
    np.testing.assert_allclose(complex_y(scan), centred_fft(images, (2, 3)) * acquired, atol=0.4)
    assert np.linalg.norm(scan.target[0, 0].numpy() - magnitude) < 0.05 * np.linalg.norm(magnitude)
    assert (scan.physics.A(scan.physics.A_adjoint(scan.y)) - scan.y).norm() < 0.1 * scan.y.norm()
    assert scan.name == "e14191s3_P58361.7"
    assert [(s.kind, s.shape, s.has_target) for s in discover(tmp_path)] == [
        ("kspace", shape, True)
    ] * 2


def test_calgary_masks_are_found_and_undersampled_files_have_no_target(tmp_path):
    path = write_calgary(tmp_path, 1)[0]
    (tmp_path / "Test").mkdir()
    path = path.rename(tmp_path / "Test" / path.name)
    found = find_masks(tmp_path / "Test")
    assert sorted(found) == [(5, 24, 24), (10, 24, 24)]
    mask = read_masks(found[5, 24, 24])[3]
    with h5py.File(path, "r+") as file:
        file["kspace"][...] *= mask[..., None]
    scan = read_scan(path)
    np.testing.assert_array_equal(scan.physics.mask.squeeze(), mask)
    assert scan.target is None and not discover(path)[0].has_target


SAVERS = {
    "bart": lambda folder, keep: save_bart(folder, KSPACE * keep),
    "npy": lambda folder, keep: save_npy(folder, (KSPACE * keep).astype(">c16")[..., None]),
    "fastmri": lambda folder, keep: save_hdf5(folder, kspace=HYBRID.swapaxes(0, 1) * keep),
}


@pytest.mark.parametrize("keep", [np.ones(11, bool), LINES], ids=["full", "lines"])
@pytest.mark.parametrize("name", SAVERS)
def test_every_format_gives_the_same_scan(tmp_path, name, keep):
    scan = read_scan(SAVERS[name](tmp_path, keep))
    np.testing.assert_allclose(complex_y(scan), HYBRID * keep, atol=1e-3)
    np.testing.assert_array_equal(scan.physics.mask.squeeze(), np.tile(keep, (14, 1)))
    (source,) = discover(tmp_path)
    assert (source.shape, source.has_target) == (MAGNITUDE.shape, keep.all())
    if keep.all():
        np.testing.assert_allclose(scan.target[0, 0], MAGNITUDE, atol=1e-3)
    else:
        assert scan.target is None


def test_fastmri_mask_and_voxel_size(tmp_path):
    path = save_hdf5(tmp_path, kspace=HYBRID.swapaxes(0, 1), mask=LINES, ismrmrd_header=HEADER)
    scan = read_scan(path)
    np.testing.assert_array_equal(complex_y(scan), HYBRID * LINES)
    assert scan.voxel_size == pytest.approx((5, 0.7, 0.8))


def test_a_2d_scan_is_one_plane(tmp_path):
    for path in (save_npy(tmp_path, HYBRID[:, 4]), save_bart(tmp_path, HYBRID[:, 4, ..., None])):
        np.testing.assert_allclose(read_scan(path).target[0, 0], MAGNITUDE[4:5], atol=1e-3)


@pytest.mark.parametrize("name", SAVERS)
def test_damaged_files_are_named(tmp_path, name):
    path = SAVERS[name](tmp_path, np.where(LINES, 1, np.nan))
    with pytest.raises(UnrollkitError, match=f"{path.name} holds .* NaN"):
        read_scan(path)
    path.write_bytes(path.read_bytes()[:-500])
    with pytest.raises(UnrollkitError, match=f"{path.name}.*truncated"):
        discover(tmp_path)


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (KSPACE * (np.arange(9) % 2)[:, None, None], "undersampled along its first"),
        (KSPACE * 0, "only zeros"),
        (KSPACE[0, 4, 7], r"\(coils, ky, kx\)"),
        (MAGNITUDE, "a volume, not measurements"),
        (KSPACE * (np.arange(11) % 2), "fully sampled centre"),
    ],
)
def test_arrays_that_are_no_scan(tmp_path, array, message):
    with pytest.raises(UnrollkitError, match=f"k.npy.*{message}"):
        read_scan(save_npy(tmp_path, array))


def test_bad_headers(tmp_path):
    with pytest.raises(UnrollkitError, match=r"no data set 'kspace', only \['image'\]"):
        read_scan(save_hdf5(tmp_path, image=MAGNITUDE))
    with h5py.File(tmp_path / "k.h5", "w") as file:
        file.create_dataset("kspace", (4096, 4096, 4096, 64), "f4", chunks=True)
    with pytest.raises(UnrollkitError, match="k.h5 needs .* GiB"):
        read_scan(tmp_path / "k.h5")
    path = save_bart(tmp_path, KSPACE)
    for line, message in {
        "9 14 11 1 3": "bart slice",
        "9 14 11 2": "declares",
        "9999": "truncated",
    }.items():
        (tmp_path / "k.hdr").write_text(f"# Dimensions\n{line}\n")
        with pytest.raises(UnrollkitError, match=message):
            read_scan(path)
    (tmp_path / "k.hdr").unlink()
    with pytest.raises(UnrollkitError, match="k.hdr is missing"):
        read_scan(path)


def test_the_measured_files_show_a_centred_brain(real_data):
    sources = [discover(path)[0] for path in sorted(real_data.glob("kspace/brain_*"))]
    assert [source.has_target for source in sources] == [True, False]
    for source in sources:
        scan = read_scan(source.path)
        image = scan.physics.rss(scan.y)[0, 0, 0].numpy()
        ny, nz = image.shape
        assert ndimage.center_of_mass(image) == pytest.approx((ny / 2, nz / 2), rel=0.15)
        assert image[ny // 3 : -ny // 3, nz // 3 : -nz // 3].mean() > 5 * image[:6, :6].mean()
    assert read_masks(find_masks(real_data / "kspace")[5, 218, 170]).shape == (100, 218, 170)
