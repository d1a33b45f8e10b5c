"""Why the second pass can harm: both passes with no network, as the box shrinks in its slice."""

import numpy as np
import torch
from _common import print_table
from _training import PLAIN

from unrollkit.core.data_term import DataTerm
from unrollkit.data.phantoms import walnut
from unrollkit.data.simulate import scanner
from unrollkit.reconstruct.denoiser import Denoiser
from unrollkit.reconstruct.inference import passes
from unrollkit.reconstruct.problem import start_of, term_of
from unrollkit.reconstruct.starts import pose
from unrollkit.settings.resolve import from_flat
from unrollkit.training.metrics import score

SIDE, DEPTH, VIEWS = 192, 8, 12


class NoCorrection(torch.nn.Module):
    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return torch.zeros_like(x)


def main() -> None:
    truth = walnut((SIDE,) * 3, np.random.default_rng(0))[SIDE // 2 :][:DEPTH]
    ct = scanner((DEPTH, SIDE, SIDE), (16, 3 * SIDE // 2), VIEWS)
    y, rows = ct.A(truth[None, None]), []
    for start in ("fdk", "tv"):
        first = from_flat(PLAIN | {"start": start})
        problem = pose(term_of(first, DataTerm.of(ct, y), None), y, start_of(first))
        for side in (SIDE, SIDE // 2, SIDE // 4):
            settings = from_flat(PLAIN | {"patch": f"{DEPTH // 2}x{side}x{side}"})
            volumes = problem.start, *passes(Denoiser(settings, 1, NoCorrection()), problem, 2)
            psnrs = (score(x[0, 0].numpy(), truth.numpy(), "volume")[0] for x in volumes)
            rows.append((start, f"1/{SIDE // side}", *(f"{psnr:.2f}" for psnr in psnrs)))
    print_table(("Start", "Box / slice", "Start (dB)", "First pass", "Second pass"), rows)


if __name__ == "__main__":
    main()
