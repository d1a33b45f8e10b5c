"""RTK's geometry file, with the stack of projections beside it."""

from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from scipy.spatial.transform import Rotation

from unrollkit.errors import UnrollkitError
from unrollkit.io.checks import entries, first_bytes, reading, suffix
from unrollkit.io.ct.frames import Frames, StoredViews
from unrollkit.io.text import read_text
from unrollkit.io.volume import VolumeFile
from unrollkit.io.volumes import open_volume
from unrollkit.operators.cone_beam.geometry import FAR

_ROOT = "RTKThreeDCircularGeometry"
_MAX_BYTES = 20_000_000
_STACKS = (".mha", ".mhd", ".nrrd", ".nhdr")
_PARAMETERS = (
    *("SourceToIsocenterDistance", "SourceToDetectorDistance"),
    *("SourceOffsetX", "SourceOffsetY", "ProjectionOffsetX", "ProjectionOffsetY"),
    *("GantryAngle", "OutOfPlaneAngle", "InPlaneAngle", "RadiusCylindricalDetector"),
)
#: RTK turns about y. Our (x, y, z) is its (x, −z, y).
_TO_OURS = np.array([[1, 0, 0], [0, 0, -1], [0, 1, 0]])


def is_rtk(path: Path) -> bool:
    start = first_bytes(path, 4096).replace(b"\0", b"")
    return _ROOT.encode() in start or b"RTKGEOMETRY" in start


def open_rtk(path: Path) -> StoredViews:
    table = _read_table(path)
    file, stack = _stack(path, len(table))
    shape = stack.shape[1:]
    centre, u, v, is_integer = _pixels(file, shape)
    sid, sdd, source_x, source_y, shift_x, shift_y = table[:, :6].T
    zero = np.zeros(len(table))
    source = np.stack([source_x, source_y, sid], axis=1)
    middle = np.stack([centre[0] + shift_x, centre[1] + shift_y, sid - sdd], axis=1)
    parallel = sdd == 0
    source[parallel] = 0, 0, FAR * max(shape) * np.linalg.norm(u)
    middle[parallel, 2] = 0
    local = np.stack([source, middle, zero[:, None] + u, zero[:, None] + v], axis=1)
    vectors = local @ _turns(table) @ _TO_OURS.T
    upright = np.abs(vectors[:, 2:, 2]).mean(axis=0).argmax() == 1
    keys = {
        "vectors": vectors.reshape(-1, 12).tolist(),
        "rotation_axis": "vertical" if upright else "horizontal",
        **({"air": "auto"} if is_integer else {"values": "line_integrals"}),
    }
    names = [f"{file}, view {view}" for view in range(len(table))]
    views = Frames(names, shape, lambda: iter(stack.load()))
    held = "whole numbers, taken as intensities" if is_integer else "line integrals"
    note = f"{file.name} holds {held}. The volume's (x, y, z) is RTK's (x, −z, y)."
    return StoredViews("RTK", [path, *stack.files], views, keys=keys, notes=[note])


def _read_table(path: Path) -> np.ndarray:
    """(views, parameters), checked against the matrices that the file holds as well."""
    text = read_text(path, _MAX_BYTES)
    if "<!ENTITY" in text:
        raise UnrollkitError(f"{path} declares XML entities, which RTK's geometry files do not.")
    with reading(path):
        root = ElementTree.fromstring(text.strip())
        if root.tag != _ROOT or root.get("version") not in ("2", "3"):
            raise UnrollkitError(f"{path} is no {_ROOT} of version 2 or 3.")
        # As in RTK, a value holds until another replaces it.
        current, matrices = dict.fromkeys(_PARAMETERS, 0.0), {}
        rows: list[list[float]] = []
        for outer in root:
            for element in outer if outer.tag == "Projection" else [outer]:
                if element.tag == "Matrix":
                    numbers = np.array((element.text or "").split(), float)
                    matrices[len(rows)] = numbers.reshape(3, 4)
                elif element.tag in current:
                    current[element.tag] = float(element.text or "")
                elif not element.tag.startswith("Collimation"):
                    raise UnrollkitError(f"{path} has an unknown element <{element.tag[:40]}>.")
            if outer.tag == "Projection":
                rows.append(list(current.values()))
    table = np.array(rows)
    if len(table) < 2 or not (np.abs(table) < 1e9).all():
        raise UnrollkitError(f"{path} needs at least two projections, with finite parameters.")
    if table[:, -1].any():
        raise UnrollkitError(f"{path} describes a cylindrical detector; only flat ones are read.")
    expected = _matrices(table)
    for view, matrix in matrices.items():
        scale = np.abs(expected[view]).max(axis=1, keepdims=True)
        if not (np.abs(matrix - expected[view]) <= 1e-5 * scale).all():
            raise UnrollkitError(
                f"{path}: the Matrix of projection {view + 1} does not follow from its parameters. "
                "Write the file again with RTK."
            )
    return table


def _turns(table: np.ndarray) -> np.ndarray:
    """(views, 3, 3), from RTK's fixed frame to the gantry's, whose rays run along −z."""
    return Rotation.from_euler("yxz", -table[:, 6:9], degrees=True).as_matrix()


def _matrices(table: np.ndarray) -> np.ndarray:
    """(views, 3, 4), from a point to its place on the detector in mm."""
    matrices = np.zeros((len(table), 3, 4))
    for matrix, (sid, sdd, *offsets), turn in zip(
        matrices, table[:, :6], _turns(table), strict=True
    ):
        source, shift = np.reshape(offsets, (2, 2))
        matrix[2] = (*turn[2], -sid) if sdd else (0, 0, 0, 1)
        matrix[:2] = np.column_stack([turn[:2], -source]) * (-sdd or 1)
        matrix[:2] += np.outer(source - shift, matrix[2])
    return matrices


def _stack(path: Path, views: int) -> tuple[Path, VolumeFile]:
    """The stack with that many images; of several, the one named as `path` or as projections."""
    stacks = {file: open_volume(file) for file in entries(path.parent) if suffix(file) in _STACKS}
    fitting = [file for file, stack in stacks.items() if stack.shape[0] == views]
    found = (
        [file for file in fitting if file.stem == path.stem]
        or [file for file in fitting if "proj" in file.name.lower()]
        or fitting
    )
    if len(found) != 1:
        held = ", ".join(f"{file.name} has {stack.shape[0]}" for file, stack in stacks.items())
        raise UnrollkitError(
            f"{path} needs one .mha, .mhd or .nrrd stack of {views} projections beside it"
            f"{held and f' ({held})'}. If several fit, name the right one after {path.name}."
        )
    return found[0], stacks[found[0]]


def _pixels(file: Path, shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray, np.ndarray, bool]:
    """An image's centre, column step and row step in mm, and whether it holds whole numbers."""
    import SimpleITK as sitk  # Slow to import, and most data do not need it.

    with reading(file):
        header = sitk.ImageFileReader()
        header.SetFileName(str(file))
        header.ReadImageInformation()
        steps = np.reshape(header.GetDirection(), (3, 3)) * header.GetSpacing()
    u, v = steps.T[:2] * [1, 1, 0]
    centre = header.GetOrigin() + (shape[1] - 1) / 2 * u + (shape[0] - 1) / 2 * v
    return centre, u, v, header.GetPixelID() not in (sitk.sitkFloat32, sitk.sitkFloat64)
