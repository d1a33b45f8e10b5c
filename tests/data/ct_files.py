"""CT scans of `body()` in each format, written from the formats' descriptions alone."""

import h5py
import numpy as np
import tifffile
import yaml

from tests.operators.ellipsoids import body, orbit, project

DETECTOR, AIR, DARK = (22, 34), 30_000, 400
ANGLES = 20 + 10.0 * np.arange(36)
HALF_TURN = np.arange(45) * 4.0
KEYS = {"source_to_axis": 90, "source_to_detector": 150, "pixel_size": 1.5, "air": AIR}


def counts(integrals, dark=0):
    return np.round(dark + AIR * np.exp(-integrals)).astype(np.uint16)


def describe(folder, **keys):
    path = folder / "scan.yaml"
    path.write_text(yaml.safe_dump({k: v for k, v in keys.items() if v is not None}))
    return path


def write_images(folder, images, **keys):
    for number, image in enumerate(images):
        tifffile.imwrite(folder / f"view{number}.tif", image)
    return describe(folder, **{"projections": "view*.tif", **KEYS, **keys})


def write_nikon(folder, angles=ANGLES, offset=0.0, step=None, extra=0, **changes):
    integrals = project(body(), orbit(np.r_[angles, angles[:extra]], offset), DETECTOR)
    for number, image in enumerate(counts(integrals), 1):
        tifffile.imwrite(folder / f"gear 2_{number:04}.tif", image)
    settings = {
        **{"Name": "gear 2", "InputSeparator": "_", "InputFolderName": ""},
        **{"VoxelsX": 30, "VoxelsY": 28, "VoxelsZ": 18},
        **{f"VoxelSize{axis}": 0.9 for axis in "XYZ"},
        **{"SrcToObject": 90.0, "SrcToDetector": 150.0},
        **{"DetectorPixelsX": DETECTOR[1], "DetectorPixelsY": DETECTOR[0]},
        **{"DetectorPixelSizeX": 1.5, "DetectorPixelSizeY": 1.5, "CentreOfRotationTop": 0.0},
        **{"WhiteLevel": AIR, "Projections": len(angles), "InitialAngle": angles[0]},
        **{"AngularStep": step or angles[1] - angles[0], "Units": "mm", **changes},
    }
    lines = ["[XTekCT]", *(f"{k}={v}" for k, v in settings.items()), "[Xrays]", "Filter=25 µm", ""]
    (folder / "gear.xtekct").write_bytes("\r\n".join(lines).encode("cp1252"))
    return folder / "gear.xtekct"


def write_skyscan(folder, angles=ANGLES, line=13, **changes):
    """The plane of the orbit meets the detector `line` rows from its first edge."""
    vectors = orbit(np.r_[angles, angles[:1]] - angles[0])
    vectors[:, 5] -= (line - DETECTOR[0] / 2) * 1.5
    for number, image in enumerate(counts(project(body(), vectors, DETECTOR))):
        tifffile.imwrite(folder / f"bone 7µm_{number:08}.tif", image)
    tifffile.imwrite(folder / "bone 7µm_arc.tif", image[:4])
    settings = {
        **{"Filename Prefix": "bone 7µm_", "Number Of Files": f"  {len(vectors)}"},
        **{"Number Of Rows": DETECTOR[0], "Number Of Columns": DETECTOR[1]},
        **{"Optical Axis (line)": line, "Object to Source (mm)": 90, "Camera to Source (mm)": 150},
        **{"Image Pixel Size (um)": 900.0, "Rotation Step (deg)": angles[1] - angles[0], **changes},
    }
    lines = ["[System]", "Camera Pixel Size (um)=75", "[Acquisition]"]
    lines += [*(f"{k}={v}" for k, v in settings.items()), "[File name convention]"]
    path = folder / "bone 7µm_.log"
    path.write_bytes("\r\n".join([*lines, "Filename Prefix=bone 7µm__rec"]).encode("cp1252"))
    return path


def write_rtk(folder, angles=ANGLES, parallel=False, roll=0.0):
    """RTK's rays run along −z, and its gantry turns about y, which is our z."""
    vectors = orbit(angles, far=90 if parallel else 150, pixel=1).reshape(-1, 4, 3)
    cos, sin, pitch = np.cos(np.radians(roll)), np.sin(np.radians(roll)), 1.5 - 0.6 * parallel
    _, centre, u, v = vectors.swapaxes(0, 1)
    u[:], v[:] = cos * u + sin * v, cos * v - sin * u
    # The images' centre is (−1, 0.5) by their header, and ProjectionOffsetX adds 2.5.
    centre += 1.5 * u + 0.5 * v
    shape = DETECTOR[:: -1 if roll > 45 else 1]
    images = project(body(), vectors * np.array([1, 1, pitch, pitch])[:, None], shape, parallel)
    x, y = np.array([-1, 0.5]) - pitch * (np.array(shape[::-1]) - 1) / 2
    header = (
        f"ObjectType = Image\nNDims = 3\nBinaryData = True\nOffset = {x} {y} 0\n"
        f"ElementSpacing = {pitch} {pitch} 1\nDimSize = {shape[1]} {shape[0]} {len(angles)}\n"
        "ElementType = MET_FLOAT\nElementDataFile = LOCAL\n"
    )
    (folder / "stack.mha").write_bytes(header.encode() + images.astype("<f4").tobytes())
    text = (
        '<?xml version="1.0"?>\n<!DOCTYPE RTKGEOMETRY>\n<RTKThreeDCircularGeometry version="3">\n'
        "<SourceToIsocenterDistance>90</SourceToIsocenterDistance>\n"
        f"<SourceToDetectorDistance>{0 if parallel else 150}</SourceToDetectorDistance>\n"
        f"<ProjectionOffsetX>2.5</ProjectionOffsetX>\n<InPlaneAngle>{roll}</InPlaneAngle>\n"
    )
    for angle, (source, _, *steps) in zip(angles, vectors, strict=True):
        depth = np.r_[source / 90, -90]
        last = np.array([0, 0, 0, 1]) if parallel else depth
        rows = [np.r_[step, 0] * (1 if parallel else -150) for step in steps]
        matrix = np.array([rows[0] - 2.5 * last, rows[1], last])[:, [0, 2, 1, 3]] * [1, 1, -1, 1]
        numbers = " ".join(f"{number:.12g}" for number in matrix.ravel())
        text += f"<Projection><GantryAngle>{angle}</GantryAngle><Matrix>{numbers}</Matrix>"
        text += "</Projection>\n"
    (folder / "geometry.xml").write_text(text + "</RTKThreeDCircularGeometry>\n")
    return folder / "geometry.xml"


def _frames(angles, offset, parallel):
    vectors = orbit(angles, offset, far=90, pixel=0.9) if parallel else orbit(angles, offset)
    views = counts(project(body(), vectors, DETECTOR, parallel), DARK)
    return views, np.full((2, *DETECTOR), AIR + DARK, "u2"), np.full((1, *DETECTOR), DARK, "u2")


def _put(group, name, value, units):
    group[name] = value
    group[name].attrs["units"] = units


def write_nxtomo(folder, angles=ANGLES, offset=0.0, parallel=False):
    """With flats before and after, an invalid frame, and units other than mm and degrees."""
    views, flats, darks = _frames(angles, offset, parallel)
    with h5py.File(folder / "scan.nx", "w") as file:
        entry = file.create_group("entry0000")
        entry["definition"] = "NXtomo"
        detector = entry.create_group("instrument/detector")
        detector["data"] = np.concatenate([darks, flats[:1], darks, views, flats[1:]])
        detector["image_key"] = [2, 1, 3, *[0] * len(views), 1]
        _put(entry, "sample/rotation_angle", np.radians(np.r_[0, 0, 0, angles, 0]), "rad")
        for axis in "xy":
            _put(detector, f"{axis}_pixel_size", 900 if parallel else 1500, np.bytes_("um"))
        _put(detector, "distance", 0.06, "m")
        if not parallel:
            _put(entry, "instrument/source/distance", -9.0, "cm")
    return folder / "scan.nx"


def write_data_exchange(folder, angles=HALF_TURN, offset=0.0, sinograms=False):
    views, flats, darks = _frames(angles, offset, parallel=True)
    with h5py.File(folder / "scan.h5", "w") as file:
        file["exchange/data"] = views.swapaxes(0, 1) if sinograms else views
        file["exchange/data"].attrs["axes"] = "y:theta:x" if sinograms else "theta:y:x"
        file["exchange/data_white"], file["exchange/data_dark"] = flats, darks
        _put(file, "exchange/theta", angles, "degrees")
        _put(file, "measurement/instrument/detector/actual_pixel_size_x", 900, "microns")
    return folder / "scan.h5"
