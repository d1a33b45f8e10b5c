"""A file that is cut or altered gives what it holds or an UnrollkitError, quickly and cheaply."""

import re
import time
import tracemalloc

import nibabel
import nrrd
import numpy as np
import pydicom
import pytest
import scipy.io
import SimpleITK as sitk
import tifffile

from tests.data.layouts import centred_fft, coil_images
from tests.data.writers import (
    body,
    ismrmrd_xml,
    readout,
    write_bart,
    write_dicom_series,
    write_hdf5,
    write_ismrmrd,
    write_matlab_73,
)
from unrollkit.errors import UnrollkitError
from unrollkit.io.kspace import KSpaceFile
from unrollkit.io.volumes import read_volume

BODY = body((5, 8, 11)).astype("i2")
KSPACE = centred_fft(coil_images(shape=(1, 12, 10), coils=2)[0], (2, 3))[:, 0]
LAST = np.moveaxis(KSPACE, 0, 2)


def by_itk(packed):
    return lambda path: sitk.WriteImage(sitk.GetImageFromArray(BODY), path, packed)


def by_nibabel(path):
    nibabel.Nifti1Image(BODY.T, np.eye(4)).to_filename(path)


def with_layout(path):
    np.save(path, LAST)
    path.with_suffix(".layout.yaml").write_text("format_version: 1\naxes: [kx, ky, coil]\n")


def as_ismrmrd(path):
    lines = [readout(KSPACE[..., k], step1=k) for k in range(10)]
    write_ismrmrd(path, ismrmrd_xml((12, 10, 1), (12, 10, 1)), lines)


def from_itk(path):
    return sitk.GetArrayFromImage(sitk.ReadImage(path))


def from_dicom(folder):
    files = sorted(map(pydicom.dcmread, folder.iterdir()), key=lambda d: d.ImagePositionPatient[2])
    return [
        d.pixel_array * d.get("RescaleSlope", 1.0) + d.get("RescaleIntercept", 0.0) for d in files
    ]


# The file to read: its writer, the file to damage, the bytes in which to alter one, and another
# reader. An altered byte may leave a sound file of other values, which that reader then confirms.
VOLUMES = {
    "a.nii": (by_nibabel, "a.nii", 352, lambda path: nibabel.load(path).get_fdata().T),
    "a.nii.gz": (by_nibabel, "a.nii.gz", None, None),
    "a.npy": (lambda path: np.save(path, BODY), "a.npy", 128, np.load),
    "raw.nrrd": (by_itk(False), "raw.nrrd", None, from_itk),
    "gz.nrrd": (by_itk(True), "gz.nrrd", None, from_itk),
    "bz.nrrd": (lambda p: nrrd.write(str(p), BODY.T, {"encoding": "bz2"}), "bz.nrrd", None, None),
    "raw.mha": (by_itk(False), "raw.mha", 300, from_itk),
    "packed.mha": (by_itk(True), "packed.mha", None, None),
    "a.mhd": (by_itk(False), "a.mhd", None, from_itk),
    "b.mhd": (by_itk(True), "b.zraw", None, None),
    "a.tif": (
        lambda p: tifffile.imwrite(p, BODY, compression="zlib"),
        "a.tif",
        None,
        tifffile.imread,
    ),
    "series": (lambda path: write_dicom_series(path, BODY), "series/IM2", None, from_dicom),
}
# Bytes of binary containers are their libraries' to parse: those files are only cut.
SCANS = {
    "k.cfl": (lambda path: write_bart(path, LAST[:, :, None]), "k.hdr", None, None),
    "l.cfl": (lambda path: write_bart(path, LAST[:, :, None]), "l.cfl", 0, None),
    "k.npy": (lambda path: np.save(path, KSPACE), "k.npy", 128, None),
    "l.npy": (with_layout, "l.layout.yaml", None, None),
    "k.h5": (lambda path: write_hdf5(path, KSPACE[None]), "k.h5", 0, None),
    "raw.h5": (as_ismrmrd, "raw.h5", 0, None),
    "k.mat": (lambda path: scipy.io.savemat(path, {"kspace": LAST}), "k.mat", 0, None),
    "l.mat": (lambda path: write_matlab_73(path, kspace=LAST), "l.mat", 0, None),
}


def damaged(whole, reach, rng, count):
    for length in rng.integers(len(whole), size=count // 2):
        yield whole[:length]
    for at in rng.integers(reach, size=count) if reach else ():
        byte = rng.choice([whole[at] ^ 1 << rng.integers(8), rng.choice(list(b"0129 -\n\0\xff"))])
        yield whole[:at] + bytes([byte]) + whole[at + 1 :]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", VOLUMES | SCANS)
def test_cut_and_altered_files(tmp_path, name, seed=0, count=30):
    write, victim, reach, other_reader = (VOLUMES | SCANS)[name]
    path, victim = tmp_path / name, tmp_path / victim
    write(path)

    def read():
        return read_volume(path) if name in VOLUMES else KSpaceFile(path).read()[0][:, 0]

    truth, whole, refused = BODY if name in VOLUMES else KSPACE, victim.read_bytes(), 0
    np.testing.assert_array_equal(read(), truth)
    reach = len(whole) if reach is None else reach
    for content in damaged(whole, reach, np.random.default_rng(seed), count):
        victim.write_bytes(content)
        tracemalloc.start()
        start = time.process_time()
        try:
            values = read()
        except UnrollkitError:
            refused += 1
            continue
        finally:
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            assert peak < 2**26 and time.process_time() - start < 2
        if victim.suffix == ".yaml" and re.search(rb"\b[xy]\b", content):
            continue  # Without its k, a name states an axis of an image.
        if not np.array_equal(values, truth):
            assert other_reader and len(content) == len(whole), content[:400]
            np.testing.assert_allclose(values, other_reader(path), rtol=1e-6)
    assert refused >= count // 3
