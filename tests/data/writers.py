"""Files in other programs' formats, written by their own libraries or from their descriptions."""

import h5py
import ismrmrd
import numpy as np
import pydicom
from pydicom import uid

from tests.data.layouts import balls, voxelise
from unrollkit.io.volumes import read_volume_file


def read_volume_with_spacing(path):
    values, file = read_volume_file(path)
    return values, file.spacing


def body(shape=(9, 18, 22), seed=0):
    """An object with no symmetry, in whole Hounsfield units."""
    return np.round(voxelise(balls(seed), shape, 40 / max(shape)) * 50_000 - 1000)


def dicom_slice(plane, position, slope=1, **tags):
    data = pydicom.Dataset()
    data.SOPClassUID, data.Modality = uid.CTImageStorage, "CT"
    data.set_pixel_data(np.round((plane + 1024) / slope).astype("u2"), "MONOCHROME2", 16)
    data.RescaleSlope, data.RescaleIntercept = slope, -1024
    data.ImagePositionPatient = [round(float(part), 3) for part in position]
    data.ImageOrientationPatient = [1, 0, 0, 0, 1, 0]
    data.PixelSpacing, data.SliceThickness = [0.7, 0.9], 5
    data.update({"SeriesInstanceUID": "1.2.3", **tags})
    return data


def write_dicom_series(folder, volume, step=(0, 0, 1.5), **tags):
    """Voxels of 1.5 × 0.7 × 0.9 mm under shuffled names. Returns the files from low to high."""
    folder.mkdir(parents=True, exist_ok=True)
    files = [folder / f"IM{n}" for n in np.random.default_rng(0).permutation(len(volume))]
    for index, (plane, path) in enumerate(zip(volume, files, strict=True)):
        position = np.multiply(step, index) - 4
        data = dicom_slice(plane, position, 1 / (1 + index % 2), InstanceNumber=99 - index, **tags)
        data.save_as(path, enforce_file_format=True)
    return files


def write_bart(path, array):
    path.with_suffix(".hdr").write_text(f"# Dimensions\n{' '.join(map(str, array.shape))}\n")
    path.write_bytes(array.astype("<c8").tobytes(order="F"))


def write_hdf5(path, array, **others):
    with h5py.File(path, "w") as file:
        file.update({"kspace": array, **others})


def write_matlab_73(path, **arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            records = np.rec.fromarrays([array.real.T, array.imag.T], names="real,imag")
            file[name] = records if np.iscomplexobj(array) else array.T
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def ismrmrd_xml(matrix, view, shown=None, more="", trajectory="cartesian"):
    """A header with an encoded `matrix` over `view` mm; `shown` is the same pair for the image."""

    def space(name, sizes, lengths):
        sizes, lengths = ("<x>{}</x><y>{}</y><z>{}</z>".format(*each) for each in (sizes, lengths))
        inner = f"<matrixSize>{sizes}</matrixSize><fieldOfView_mm>{lengths}</fieldOfView_mm>"
        return f"<{name}>{inner}</{name}>"

    spaces = space("encodedSpace", matrix, view) + space("reconSpace", *shown or (matrix, view))
    encoding = f"<encoding>{spaces}<trajectory>{trajectory}</trajectory>{more}</encoding>"
    return f'<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD">{encoding}</ismrmrdHeader>'


def readout(values, flag=None, height=0.0, centre=None, **counters):
    line = ismrmrd.Acquisition.from_array(np.ascontiguousarray(values, np.complex64))
    line.center_sample = values.shape[1] // 2 if centre is None else centre
    line.position[:], line.slice_dir[:] = (0, 0, height), (0, 0, 1)
    for name, value in counters.items():
        setattr(line.idx, name.replace("step", "kspace_encode_step_"), value)
    if flag:
        line.set_flag(flag)
    return line


def write_ismrmrd(path, xml, readouts):
    path.unlink(missing_ok=True)
    file = ismrmrd.Dataset(path)
    file.write_xml_header(xml)
    for line in readouts:
        file.append_acquisition(line)
    file.close()
