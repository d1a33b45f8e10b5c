"""The shipped models, TV and BART on measured scans and real volumes.

    python benchmarks/measured.py DATA [--only mice ct mri noisy sparse] [--pictures DIR]

DATA holds kspace/, cone_beam_scan/, molar_scan/ and mouse_heads/, as docs/weights.md lists
them. TV and BART get their best weight in hindsight. Scores are PSNR in dB.
"""

import argparse
import json
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from itertools import product
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch
import torch.nn.functional as F
from _bart import Bart
from _common import print_table
from scipy.ndimage import binary_fill_holes

import unrollkit as uk
from unrollkit.data import simulate
from unrollkit.data.resample import resample_file
from unrollkit.operators.cone_beam.field import enclosing
from unrollkit.reconstruct.search import climb
from unrollkit.reconstruct.tv import Tv

#: Each method's image of one scan, with the baseline's last; the true image; the scored voxels.
Case = tuple[dict[str, np.ndarray], np.ndarray, np.ndarray]
Score = Callable[[np.ndarray], float]
VIEWS = (20, 25, 30)
LATTICE = {
    "source_to_axis": 308.7,
    "source_to_detector": 457.7,
    "pixel_size": 0.3703,
    "angles": {"start": 0, "step": 3},
    "rotation_axis": "horizontal",
    "axis_offset": "auto",
    "air": "auto",
    "bin": 4,
}


def psnr(image: np.ndarray, truth: np.ndarray, scored: np.ndarray) -> float:
    peak = truth[scored].max() - min(0, truth[scored].min())
    return float(10 * np.log10(peak**2 / np.mean((image - truth)[scored] ** 2)))


def image_of(x: torch.Tensor) -> np.ndarray:
    return (x[0].square().sum(0).sqrt() if x.shape[1] == 2 else x[0, 0]).numpy()


def at_best(solve: Callable[[float], np.ndarray], score: Score, start: float) -> np.ndarray:
    solve = cache(solve)
    return solve(climb(lambda weight: score(solve(weight)), start, 2.5)[0])


def ours(scan: uk.Scan, name: str, score: Score) -> dict[str, np.ndarray]:
    grown = enclosing(scan.physics.geometry, scan.y) if name == "cbct" else None
    tv = Tv.of(scan.y, uk.ConeBeam(grown[0]) if grown else scan.physics)
    crop = grown[1].crop if grown else lambda x: x
    began = time.process_time()
    model = image_of(uk.load(name).reconstruct(scan.y, scan.physics))
    between = time.process_time()
    chosen = uk.reconstruct(scan)
    ratio = (time.process_time() - between) / (between - began)
    print(
        f"No flags took {chosen.method}, in {ratio:.1f} times the model's {between - began:.1f} s."
    )
    best = at_best(lambda weight: image_of(crop(tv.solve(weight))), score, chosen.tv_weight or 1e-3)
    return {"No flags": image_of(chosen.x), "Model": model, "TV": best}


def undersampled(full: np.ndarray, kind: str, seed: int, folder: Path, snr: float = 0) -> Case:
    """A full centre, and outside it a quarter of the "lines", a sixth of the "points", or "all".

    Noise is added for an `snr`: the object's mean over the deviation of its real part.
    """
    (ny, nz), rng, lines = full.shape[1:], np.random.default_rng(seed), kind == "lines"
    half = 8 if ny < 128 else 12
    mask = rng.random((ny, 1)).repeat(nz, 1) < 1 / 4 if lines else rng.random((ny, nz)) < 1 / 6
    across = slice(None) if lines else slice(nz // 2 - half, nz // 2 + half)
    mask[ny // 2 - half : ny // 2 + half, across] = True
    coils = np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(full, (1, 2)), norm="ortho"), (1, 2))
    truth = np.linalg.norm(coils, axis=0)[None]
    inside = binary_fill_holes(truth[0] > 0.1 * truth.max())[None]
    score = partial(psnr, truth=truth, scored=inside)
    if snr:
        full = full + truth[inside].mean() / snr * (rng.normal(size=(*full.shape, 2)) @ [1, 1j])
    kept = (full * (mask | (kind == "all"))).astype(np.complex64)
    np.save(folder / "kept.npy", kept)
    images = ours(uk.read_scan(folder / "kept.npy"), "mri", score)
    if shutil.which("bart") and not snr:
        bart = Bart(kept[:, None], folder)
        images["BART"] = max((at_best(partial(bart.pics, k), score, 3e-3) for k in "WT"), key=score)
    return images, truth, inside


def slices(data: Path) -> Iterator[tuple[str, np.ndarray]]:
    for path in sorted(data.glob("kspace/*_full_*.npy")):
        yield path.stem.partition("_")[0], np.load(path)


def mri_cases(data: Path, folder: Path) -> Iterator[tuple[str, list[Case]]]:
    for (name, full), kind in product(slices(data), ("lines", "points")):
        yield f"{name}, {kind}", [undersampled(full, kind, seed, folder) for seed in range(3)]


def noisy_cases(data: Path, folder: Path) -> Iterator[tuple[str, list[Case]]]:
    for (name, full), snr in product(slices(data), (10, 3)):
        kinds = enumerate(("lines", "points", "all"))
        yield f"{name}, SNR {snr}", [undersampled(full, k, seed, folder, snr) for seed, k in kinds]


def ct_case(scan: uk.Scan, truth: np.ndarray) -> Case:
    scored = np.ones(truth.shape, bool)
    return ours(scan, "cbct", partial(psnr, truth=truth, scored=scored)), truth, scored


def ct_cases(data: Path, folder: Path) -> Iterator[tuple[str, list[Case]]]:
    """Against the iterative reconstruction from all views."""
    views = {"projections": str(data.resolve() / "cone_beam_scan/projections/*.png")}
    (folder / "lattice.yaml").write_text(json.dumps(LATTICE | views))
    for name, path in {
        "lattice": folder / "lattice.yaml",
        "molar": data / "molar_scan/scan.yaml",
    }.items():
        if path.exists():
            target = uk.read_scan(path).target
            assert target is not None
            truth = image_of(target)
            scans = [uk.read_scan(path, views=count, target=False) for count in VIEWS]
            yield name, [ct_case(scan, truth) for scan in scans]


def mouse_cases(data: Path, folder: Path) -> Iterator[tuple[str, list[Case]]]:
    """The last eight, simulated at 64³ voxels from a finer grid, with 1% of noise."""
    shape, detector = (64, 64, 64), (80, 96)
    for views in (10, 24):
        ct, cases = simulate.scanner(shape, detector, views), []
        for seed, path in enumerate(sorted(data.glob("mouse_heads/*.nii.gz"))[-8:]):
            fine = resample_file(path, shape, 2, False)[0]
            y = simulate.add_noise(simulate.project(fine, ct), 0.01, np.random.default_rng(seed))
            cases.append(ct_case(uk.Scan(y, ct), image_of(F.avg_pool3d(fine[None, None], 2))))
        yield f"mouse heads, {views} views", cases


def draw(path: Path, case: Case) -> None:
    """The middle slice, and under it the error at five times the gain."""
    images, truth = case[0], case[1][len(case[1]) // 2]
    figure, axes = plt.subplots(2, len(images) + 1, figsize=(3.4 * len(images) + 3.4, 7))
    for (above, below), (name, image) in zip(
        axes.T, {"Truth": case[1], **images}.items(), strict=True
    ):
        middle = image[len(image) // 2]
        above.imshow(middle, cmap="gray", vmin=0, vmax=truth.max())
        below.imshow(middle - truth, cmap="RdBu", vmin=-truth.max() / 5, vmax=truth.max() / 5)
        above.set_title(name)
    for each in axes.flat:
        each.set_axis_off()
    figure.tight_layout()
    figure.savefig(path, dpi=90)
    plt.close(figure)


def compare(scans: Iterator[tuple[str, list[Case]]], pictures: Path | None) -> None:
    """The baseline's mean PSNR, and each other method's gain over it: mean ± deviation."""
    rows, means, heading = [], [], []
    for name, cases in scans:
        scores = {m: np.array([psnr(case[0][m], *case[1:]) for case in cases]) for m in cases[0][0]}
        base, level = scores.popitem()
        gains = {method: each - level for method, each in scores.items()}
        heading = ["Scan", f"{base} (dB)", *gains, "The model's least"]
        texts = [f"{each.mean():+.2f} ± {each.std(ddof=1):.2f}" for each in gains.values()]
        rows.append([name, f"{level.mean():.2f}", *texts, f"{gains['Model'].min():+.2f}"])
        means.append([each.mean() for each in gains.values()])
        print(name, {method: each.round(2).tolist() for method, each in gains.items()}, flush=True)
        for index, case in enumerate(cases if pictures else ()):
            draw(pictures / f"{name} {index}.png", case)  # type: ignore[operator]
    print_table(heading, [*rows, ["mean", "", *(f"{m:+.2f}" for m in np.mean(means, 0)), ""]])


def without_truth(data: Path, folder: Path, pictures: Path | None) -> None:
    """Scans that were measured sparsely: the error on held-out samples."""
    from scipy.io import loadmat

    spiral = data / "public_formats/spiral"
    points = 0.384 * np.load(spiral / "ktraj.npy").T.ravel()
    np.save(folder / "spiral.npy", loadmat(spiral / "rawdata_spiral.mat")["dat"].T.reshape(20, -1))
    scans = {path.stem: uk.read_scan(path) for path in data.glob("kspace/*_undersampled_*.npy")}
    trajectory = np.stack([points.real, points.imag], 1)
    scans["spiral"], rows = uk.read_scan(folder / "spiral.npy", trajectory=trajectory), []
    for name, scan in scans.items():
        result = uk.reconstruct(replace(scan, target=None))
        rows.append([name, *(f"{result.held_out[m]:.1%}" for m in ("tv", "mri"))])
        if pictures:
            tv = image_of(uk.reconstruct(scan, "tv", tv_weight=result.tv_weight).x)
            model = image_of(uk.load("mri").reconstruct(scan.y, scan.physics))
            both = np.hstack([tv[0], model[0]])
            plt.imsave(pictures / f"{name}.png", both.repeat(3, 0).repeat(3, 1), cmap="gray")
    print_table(["Scan", "TV", "Model"], rows)


def main() -> None:
    kinds = {"mice": mouse_cases, "ct": ct_cases, "mri": mri_cases, "noisy": noisy_cases}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--only", nargs="+", choices=[*kinds, "sparse"], default=[*kinds, "sparse"])
    parser.add_argument("--pictures", type=Path, metavar="DIR")
    flags = parser.parse_args()
    if not shutil.which("bart"):
        print("BART is skipped, as `bart` is not on the PATH. Debian's package is `bart`.")
    if flags.pictures:
        flags.pictures.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as folder, torch.no_grad():
        for kind in flags.only:
            if kind in kinds:
                compare(kinds[kind](flags.data, Path(folder)), flags.pictures)
            else:
                without_truth(flags.data, Path(folder), flags.pictures)
            print()


if __name__ == "__main__":
    main()
