"""Time, peak memory and PSNR of `unrollkit reconstruct` from file to file, beside other programs.

    pip install '.[benchmark]'
    python benchmarks/reconstruct.py CT_VOLUME MR_VOLUME [--only ct mri stages] [--tune]

The scans are simulated from the two volumes. Every run is a new process, so its time includes
imports and compilation. A program that is absent is skipped.
"""

import argparse
import json
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import tifffile
import torch
import torch.nn.functional as F
from _bart import read_cfl, write_cfl
from _common import hardware, print_table
from numpy.random import default_rng

from unrollkit.data import simulate
from unrollkit.data.resample import resample_file
from unrollkit.operators.fourier import ifft2c
from unrollkit.operators.mri.masks import poisson_disc
from unrollkit.reconstruct.search import climb

#: Each program's best weight on the volumes of docs/benchmarks.md. Other volumes need `--tune`.
WEIGHTS = {"CT TV": 1e-4, "mbirjax": 0.2, "rtk": 0.3, "MRI TV": 4e-4, "T": 7e-4, "W": 1.4e-3}
#: The iterations of each peer: enough to come near its best, and fewer where it gets there early.
ITERATIONS = {"mbirjax": (20, 10), "rtk": (24,), "T": (200,), "W": (60, 40)}
PEERS = {"mbirjax": ("mbirjax", "mbirjax"), "rtk": ("itk", "RTK")}
#: Runs a command and notes its peak memory. A direct child would inherit this process's peak.
WITH_PEAK = """import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss, file=open("peak", "w"))"""
Command = Callable[[float], list[str]]
#: Each peer's label, and its command for a number of iterations and a weight.
Peers = dict[str, tuple[str, Callable[[int, float], list[str]]]]


@dataclass
class Outcome:
    seconds: float
    gib: float
    psnr: float
    #: When the first stage began, and when each ended, by the lines of progress.
    marks: dict[str, float]

    def cells(self) -> list[str]:
        return [f"{self.seconds:.0f}", f"{self.gib:.1f}", f"{self.psnr:.2f}"]


def run(command: list[str], folder: Path) -> Outcome:
    """`command` writes x.npy or x.cfl, which is scored against truth.npy."""
    for stale in folder.glob("x.*"):
        stale.unlink()
    began, marks, lines = time.perf_counter(), dict[str, float](), []
    with subprocess.Popen(
        [sys.executable, "-c", WITH_PEAK, *command],
        cwd=folder,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    ) as process:
        for line in process.stdout or ():
            lines.append(line)
            if stage := re.fullmatch(
                r"(?!Reading|Repairing|Writing|In all)(.+): \d+/\d+.*\n", line
            ):
                marks.setdefault("Read", time.perf_counter() - began)
                marks[stage[1]] = time.perf_counter() - began
    seconds = time.perf_counter() - began
    if process.returncode:
        raise SystemExit("".join([f"{command} failed:\n", *lines[-20:]]))
    ours = (folder / "x.npy").exists()
    x = np.load(folder / "x.npy") if ours else abs(read_cfl(folder / "x")[..., 0])
    truth = np.load(folder / "truth.npy")
    psnr = 10 * np.log10(truth.max() ** 2 / np.mean(np.square(x - truth), dtype=float))
    return Outcome(seconds, int((folder / "peak").read_text()) / 2**20, psnr, marks)


def ours(scan: str, model: str | None = None, weight: float | None = None) -> list[str]:
    how = ["--model", model] if model else ["--method", "tv", "--tv-weight", str(weight)]
    return [sys.executable, "-m", "unrollkit", "reconstruct", scan, *how, "--out", "x.npy"]


def write_ct_scan(volume: Path, side: int, seed: int, folder: Path) -> None:
    """30 views with 1% of noise, from a grid twice as fine where that fits in memory."""
    shape, detector, finer = (side,) * 3, (side * 5 // 4, side * 3 // 2), 1 + (side <= 256)
    fine = resample_file(volume, shape, finer, False)[0]
    ct = simulate.scanner(shape, detector, 30)
    y = simulate.add_noise(simulate.project(fine, ct), 0.01, default_rng(seed))
    for index, view in enumerate(y[0, 0].unbind(1)):
        tifffile.imwrite(folder / f"view{index:02}.tif", view.numpy())
    np.save(folder / "truth.npy", F.avg_pool3d(fine[None], finer)[0])
    scan = {"projections": "view*.tif", "values": "line_integrals", "angles": {"step": 12}}
    distances = {"source_to_axis": 150.0, "source_to_detector": 300.0}
    sizes = {"pixel_size": ct.geometry.vectors[0, 6], "voxel_size": ct.geometry.voxel_size}
    (folder / "scan.yaml").write_text(
        json.dumps(scan | distances | sizes | {"volume_shape": shape})
    )


def write_mri_scan(volume: Path, seed: int, folder: Path) -> None:
    """96 × 128 × 128 voxels and 8 coils, at a sixth of the points and 5% of noise."""
    shape, rng = (96, 128, 128), default_rng(seed)
    fine = resample_file(volume, shape, 2, True)[0]
    clean = simulate.coil_kspace(simulate.ring_images(fine, 8, rng), shape, 2)
    np.save(folder / "truth.npy", ifft2c(clean).norm(dim=0))
    kept = simulate.add_noise(clean, 0.05, rng) * torch.from_numpy(
        poisson_disc(shape[1:], 6, 0, 14)
    )
    kspace = np.fft.fftshift(np.fft.fft(np.fft.ifftshift(kept, 1), axis=1, norm="ortho"), 1)
    write_cfl(folder / "k", np.moveaxis(kspace, 0, -1))


def weighted(name: str, command: Command, folder: Path, tune: bool) -> Outcome:
    at = cache(lambda weight: run(command(weight), folder))
    if tune:
        WEIGHTS[name] = climb(lambda weight: at(weight).psnr, WEIGHTS[name], 2.5)[0]
        print(f"The best weight of {name} is {WEIGHTS[name]:.2g}.", flush=True)
    return at(WEIGHTS[name])


def compare(scan: str, model: str, peers: Peers, folder: Path, tune: bool) -> None:
    name = "CT TV" if model == "cbct" else "MRI TV"
    rows = {"TV": weighted(name, partial(ours, scan, None), folder, tune)}
    rows["The shipped model"] = run(ours(scan, model), folder)
    for name, (label, command) in peers.items():
        for count in ITERATIONS[name]:
            tunes = tune and count == ITERATIONS[name][0]
            rows[f"{label}, {count} iterations"] = weighted(
                name, partial(command, count), folder, tunes
            )
    header = ["Program", "Seconds", "Peak memory (GiB)", "PSNR (dB)"]
    print_table(header, ([label, *outcome.cells()] for label, outcome in rows.items()))
    print(flush=True)


def ct_peer(name: str, iterations: int, weight: float) -> list[str]:
    script = Path(__file__).with_name("_peers.py").resolve()
    return [sys.executable, str(script), name, ".", str(weight), str(iterations)]


def bart(regulariser: str, iterations: int, weight: float) -> list[str]:
    """TV is solved by ADMM, which is slow at its default penalty. Wavelets ignore `-u`."""
    pics = f"pics -S -u0.015 -i{iterations} -R {regulariser}:7:0:{weight}"
    return ["sh", "-c", f"bart ecalib -m1 k maps && bart {pics} k maps x"]


def stages(volume: Path, sides: list[int], seed: int, folder: Path) -> None:
    """The shipped CT model at each size. The last stage lasts until the process has ended."""
    rows = []
    for side in sides:
        write_ct_scan(volume, side, seed, folder)
        now = run(ours("scan.yaml", "cbct"), folder)
        times = dict(
            zip([*now.marks, "Write"], np.diff([0, *now.marks.values(), now.seconds]), strict=True)
        )
        check = sum(
            seconds for name, seconds in times.items() if "trial" in name or "TV at" in name
        )
        later = (times.get(name, 0) for name in ("Start", "Network", "Refit", "Write"))
        spent = [times["Read"], check, *later]
        rows.append([f"{side}³", *(f"{seconds:.0f}" for seconds in spent), *now.cells()])
    header = ["Volume", "Import and read", "Held-out check", "Start", "Network", "Refit", "Write"]
    print_table([*header, "In all", "Peak memory (GiB)", "PSNR (dB)"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("ct_volume", type=Path)
    parser.add_argument("mr_volume", type=Path)
    parts = ["ct", "mri", "stages"]
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--tune", action="store_true", help="search for each program's weight")
    parser.add_argument("--sides", nargs="+", type=int, default=[128, 256, 501], help="for stages")
    parser.add_argument("--seed", type=int, default=0, help="of the noise and the coils")
    flags = parser.parse_args()
    print(f"{hardware()}\n")
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        if "ct" in flags.only:
            write_ct_scan(flags.ct_volume, 128, flags.seed, folder)
            peers: Peers = {}
            for name, (module, label) in PEERS.items():
                if find_spec(module):
                    peers[name] = label, partial(ct_peer, name)
                else:
                    print(f"{label} is skipped, as it is absent: pip install '.[benchmark]'\n")
            compare("scan.yaml", "cbct", peers, folder, flags.tune)
        if "mri" in flags.only:
            write_mri_scan(flags.mr_volume, flags.seed, folder)
            kinds = {"T": "BART, TV", "W": "BART, wavelets"} if shutil.which("bart") else {}
            if not kinds:
                print("BART is skipped, as it is absent: Debian's package is `bart`.\n")
            peers = {kind: (label, partial(bart, kind)) for kind, label in kinds.items()}
            compare("k.cfl", "mri", peers, folder, flags.tune)
        if "stages" in flags.only:
            stages(flags.ct_volume, flags.sides, flags.seed, folder)


if __name__ == "__main__":
    main()
