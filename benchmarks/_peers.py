"""Reconstruct the CT scan in FOLDER with another program, into FOLDER/x.npy.

python benchmarks/_peers.py mbirjax|rtk FOLDER WEIGHT ITERATIONS
"""

import json
import os
import sys
from pathlib import Path
from typing import Any

import numpy as np
import tifffile


def mbirjax(views: np.ndarray, scan: dict[str, Any], weight: float, iterations: int) -> np.ndarray:
    """Its qGGMRF prior. `weight` is 2 to the power of −sharpness."""
    # XLA still uses all the cores. Split over two devices, it can deadlock on two cores.
    os.environ.setdefault("MBIRJAX_NUM_CPU_DEVICES", "1")
    import mbirjax

    angles = np.linspace(0, 2 * np.pi, len(views), endpoint=False, dtype=np.float32)
    distances = scan["source_to_detector"], scan["source_to_axis"]
    model = mbirjax.ConeBeamModel(views.shape, angles, *distances)
    model.set_params(delta_det_channel=scan["pixel_size"], delta_det_row=scan["pixel_size"])
    model.set_params(recon_shape=tuple(scan["volume_shape"]), delta_voxel=scan["voxel_size"])
    model.set_params(sharpness=-np.log2(weight), positivity_flag=True, use_ror_mask=False)
    options = {"stop_threshold_change_pct": 0, "logfile_path": None, "print_logs": False}
    volume, _ = model.recon(views, max_iterations=iterations, **options)
    return np.asarray(volume)[::-1].transpose(2, 0, 1)


def rtk(views: np.ndarray, scan: dict[str, Any], weight: float, iterations: int) -> np.ndarray:
    """Conjugate gradients in turn with positivity and TV. RTK's (X, Y, Z) are our (x, z, -y)."""
    import itk

    geometry = itk.RTK.ThreeDCircularProjectionGeometry.New()
    for angle in np.linspace(0, 360, len(views), endpoint=False):
        geometry.AddProjection(scan["source_to_axis"], scan["source_to_detector"], angle)
    stack = itk_image(views, scan["pixel_size"])
    solver = itk.RTK.RegularizedConjugateGradientConeBeamReconstructionFilter[type(stack)].New()
    # RTK's rays end at the centres of the outer voxels, so its volume gets a rim.
    start = np.zeros(np.add(scan["volume_shape"], 2), "f4")
    solver.SetInputVolume(itk_image(start, scan["voxel_size"]))
    solver.SetInputProjectionStack(stack)
    solver.SetGeometry(geometry)
    solver.SetBackProjectionFilter(solver.BackProjectionType_BP_JOSEPH)
    solver.SetDisableDisplacedDetectorFilter(True)
    solver.SetMainLoop_iterations(iterations)
    solver.SetCG_iterations(4)
    solver.SetTV_iterations(10)
    solver.SetPerformPositivity(True)
    solver.SetPerformTVSpatialDenoising(True)
    solver.SetGammaTV(weight)
    solver.Update()
    return itk.array_from_image(solver.GetOutput())[-2:0:-1, 1:-1, 1:-1].transpose(1, 0, 2)


def itk_image(array: np.ndarray, spacing: float) -> Any:
    """An image whose middle is at the origin."""
    import itk

    image = itk.image_from_array(np.ascontiguousarray(array))
    image.SetSpacing([spacing] * 3)
    image.SetOrigin([-(n - 1) / 2 * spacing for n in array.shape[::-1]])
    return image


if __name__ == "__main__":
    name, folder, weight, iterations = sys.argv[1:]
    scan = json.loads(Path(folder, "scan.yaml").read_text())
    views = tifffile.imread(sorted(Path(folder).glob(scan["projections"])))
    solve = {"mbirjax": mbirjax, "rtk": rtk}[name]
    np.save(Path(folder, "x.npy"), solve(views, scan, float(weight), int(iterations)))
