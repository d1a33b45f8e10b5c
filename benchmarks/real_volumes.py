"""Each real volume as the test in turn: tuned TV, the demo from scratch, and the shipped model."""

import argparse
from pathlib import Path
from statistics import fmean, stdev
from typing import Any

from _common import print_table

import unrollkit as uk
from unrollkit.data.catalog import catalog
from unrollkit.data.prepare import scan_specs
from unrollkit.data.sample import Sample
from unrollkit.settings.resolve import parse_overrides, resolve
from unrollkit.training.evaluate import score_scan


def shipped_psnr(preset: str, fold: dict[str, Any], out: str) -> float:
    settings = resolve(preset, fold | {"method": "least_squares"})
    model, cache = uk.load(settings.modality), Path(out).resolve() / "cache"
    return fmean(
        score_scan(lambda scan: [model.reconstruct(scan.y, scan.physics)], Sample(spec)).psnr
        for spec in scan_specs(settings, catalog(settings), cache, "test")
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", help="a folder of volumes")
    parser.add_argument("--preset", default="demo-cbct")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    parser.add_argument("--seeds", type=int, default=3, help="0 trains nothing")
    parser.add_argument("--test", nargs="+", help="only these volumes")
    parser.add_argument("--out", default="runs")
    flags = parser.parse_args()
    given, rows, means = parse_overrides(flags.set) | {"data.path": flags.data}, [], []
    for name in flags.test or catalog(resolve(flags.preset, given)).items:
        fold: dict[str, Any] = given | {"data.test": [name]}
        tv = uk.train(flags.preset, out=flags.out, method="tv", **fold)
        runs = [uk.train(flags.preset, out=flags.out, seed=n, **fold) for n in range(flags.seeds)]
        # Volumes of one group are tested together.
        tested, base = ", ".join(tv.split["test"]), tv.psnr or 0
        gains = [(run.psnr or 0) - base for run in runs]
        scratch = f"{fmean(gains):+.2f} ± {stdev(gains):.2f}" if gains[1:] else "–"
        shipped = shipped_psnr(flags.preset, fold, flags.out) - base
        rows.append((tested, f"{base:.2f}", scratch, f"{shipped:+.2f}"))
        means.append((base, fmean(gains or [0]), shipped))
        print(*rows[-1], flush=True)
    base, gain, shipped = map(fmean, zip(*means, strict=True))
    rows.append(("mean", f"{base:.2f}", f"{gain:+.2f}" if flags.seeds else "–", f"{shipped:+.2f}"))
    table = [("Test volume", "Tuned TV (dB)", "From scratch", "Shipped"), *rows]
    heading, *lines = (row if flags.seeds else (*row[:2], row[3]) for row in table)
    print_table(heading, lines if lines[2:] else lines[:1])


if __name__ == "__main__":
    main()
