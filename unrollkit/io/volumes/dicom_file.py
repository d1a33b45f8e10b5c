"""One DICOM file. pydicom reads its header and plain pixels, and SimpleITK compressed ones."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from unrollkit.errors import UnrollkitError
from unrollkit.io.checks import check_length, check_size, first_bytes, reading, suffix

_SUFFIXES = (".dcm", ".dicom", ".ima")
_UNDEFINED_LENGTH = 0xFFFFFFFF


class Frame:
    """One slice of a file. What the header leaves out is empty."""

    def __init__(self, path: Path, data: Any, index: int) -> None:
        # An enhanced file keeps in sequences what a plain one has at the top.
        groups = [
            *data.get("PerFrameFunctionalGroupsSequence", [])[index : index + 1],
            *data.get("SharedFunctionalGroupsSequence", []),
        ]

        def find(sequence: str, keyword: str) -> tuple[float, ...]:
            places = [item for group in groups for item in group.get(f"{sequence}Sequence", [])]
            for place in (*places, data):
                if place.get(keyword) not in (None, ""):
                    return tuple(np.array(place.get(keyword), float).reshape(-1).tolist())
            return ()

        self.path, self.number = path, find("FrameContent", "InstanceNumber")
        self.position = find("PlanePosition", "ImagePositionPatient")
        self.orientation = find("PlaneOrientation", "ImageOrientationPatient")
        #: Between rows, then between columns.
        self.pixel = find("PixelMeasures", "PixelSpacing")
        between = find("PixelMeasures", "SpacingBetweenSlices")
        self.thickness = abs((*between, *find("PixelMeasures", "SliceThickness"), math.nan)[0])
        self.slope = (*find("PixelValueTransformation", "RescaleSlope"), 1.0)[0]
        self.intercept = (*find("PixelValueTransformation", "RescaleIntercept"), 0.0)[0]


class DicomFile:
    """The header of a whole image."""

    def __init__(self, path: Path, data: Any) -> None:
        pixels = data.get_item("PixelData", keep_deferred=True)
        if pixels.length != _UNDEFINED_LENGTH and not data.file_meta.TransferSyntaxUID.is_deflated:
            check_length(path, pixels.value_tell + pixels.length)
        self.path, self.plane = path, (data.Rows, data.Columns)
        count, kinds = int(data.get("NumberOfFrames") or 1), str(data.get("ImageType", "")).upper()
        check_size(path, (count, *self.plane))
        self.frames = [Frame(path, data, index) for index in range(count)]
        self.series = str(data.get("SeriesInstanceUID", ""))
        self.subjects = str(data.get("PatientID", "")), str(data.get("StudyInstanceUID", ""))
        self.modality, self.is_localizer = str(data.get("Modality", "")), "LOCALIZER" in kinds
        faults = {
            "a colour image": not data.get("PhotometricInterpretation", "MONO").startswith("MONO"),
            "a mosaic of slices": "MOSAIC" in kinds,
            "a film": count > 1 and ("FrameTime" in data or "FrameTimeVector" in data),
            "scaled by a table": "ModalityLUTSequence" in data,
        }
        #: What it is, if that cannot be part of a volume.
        self.unfit = next((fault for fault, found in faults.items() if found), None)


def is_dicom(path: Path) -> bool:
    """By content, since scanners' files often have no extension."""
    return path.is_file() and (first_bytes(path, 132)[128:] == b"DICM" or suffix(path) in _SUFFIXES)


@contextmanager
def _dataset(path: Path) -> Iterator[Any]:
    import pydicom  # Slow to import, and most data do not need it.

    with reading(path), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Of departures from the standard, which most files make.
        data = pydicom.dcmread(path, defer_size=2**12, force=True)
        if "TransferSyntaxUID" not in data.file_meta:
            data.file_meta.TransferSyntaxUID = pydicom.uid.ImplicitVRLittleEndian
        yield data


def open_dicom_file(path: Path) -> DicomFile | None:
    """None for a directory, a report and the like."""
    with _dataset(path) as data:
        if "PixelData" in data:
            return DicomFile(path, data)
        kind = getattr(data.file_meta.get("MediaStorageSOPClassUID"), "name", "")
        has_content = "SeriesInstanceUID" in data or "DirectoryRecordSequence" in data
        if "Image Storage" in kind or not has_content:
            raise UnrollkitError(f"{path} is truncated or damaged: it holds no pixels.")
    return None


def read_frames(file: DicomFile) -> np.ndarray:
    """(frames, rows, columns), with each frame's slope and intercept applied."""
    scales = np.array([(frame.slope, frame.intercept) for frame in file.frames])
    shape = (len(scales), *file.plane)
    with _dataset(file.path) as data:
        if not data.file_meta.TransferSyntaxUID.is_compressed:
            if len(data.PixelData) > np.prod(shape) * data.BitsAllocated // 8 + 1:
                raise UnrollkitError(f"{file.path} holds more pixels than its header declares.")
            stored = data.pixel_array.reshape(shape)
            return stored * scales[:, 0, None, None] + scales[:, 1, None, None]
        # SimpleITK would apply one scale to all frames, and invert MONOCHROME1.
        if np.ptp(scales, axis=0).any() or data.PhotometricInterpretation == "MONOCHROME1":
            raise UnrollkitError(f"Cannot read {file.path} compressed. Unpack it first.")
        import SimpleITK as sitk

        image = sitk.ReadImage(str(file.path), imageIO="GDCMImageIO")
        return sitk.GetArrayFromImage(image).reshape(shape)
