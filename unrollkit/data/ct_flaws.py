"""What a real CT scanner adds to its views, drawn anew for each volume."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.ndimage import gaussian_filter
from torch import Tensor

from unrollkit.data.simulate import add_noise, project
from unrollkit.operators.cone_beam.physics import ConeBeam

#: The range of the noise, as shares of `data.noise`, for a sound scanner and for a flawed one.
_SOUND, _FLAWED = (0.04, 0.25), (0.1, 1.0)


@dataclass(frozen=True)
class Flaws:
    """`noise` is relative to the measurements' norm. The others are standard deviations."""

    noise: float
    #: Of the scanner's blur, in voxels. The ground truth is the object as the scanner resolves it.
    blur: float = 0.0
    #: Of the object's unrecorded movement from view to view, in pixels.
    wobble: float = 0.0
    #: Of each view's gain and its smooth background, relative to the measurements.
    drift: float = 0.0

    @classmethod
    def draw(cls, most_noise: float, rng: np.random.Generator) -> "Flaws":
        """Half of the scanners have noise alone."""
        flawed = rng.random() < 0.5
        noise = most_noise * math.exp(rng.uniform(*np.log(_FLAWED if flawed else _SOUND)))
        if not flawed:
            return cls(noise)
        return cls(noise, rng.uniform(0.1, 0.7), rng.uniform(0, 0.3), noise * rng.uniform(0, 0.6))

    def resolved(self, fine: Tensor, finer: int) -> Tensor:
        return torch.from_numpy(gaussian_filter(fine.numpy(), self.blur * finer))

    def views(self, fine: Tensor, ct: ConeBeam, rng: np.random.Generator) -> Tensor:
        """(1, 1, rows, views, cols), for an operator that knows nothing of the flaws."""

        def field(shape: tuple[int, ...], widths: tuple[float, ...]) -> np.ndarray:
            values = gaussian_filter(rng.standard_normal(shape), widths)
            return values / np.sqrt(np.mean(values**2))

        vectors, shape = ct.geometry.vectors.copy(), ct.geometry.projection_shape
        shifts = self.wobble * field((len(vectors), 2), (rng.uniform(0, 2), 0))
        vectors[:, 3:6] += shifts[:, :1] * vectors[:, 6:9] + shifts[:, 1:] * vectors[:, 9:] / 2
        y = project(fine, ConeBeam(replace(ct.geometry, vectors=vectors), ct.backend))
        gain = y.new_tensor(field((len(vectors), 1), (0, 0)))
        background = y.new_tensor(field(shape, (shape[0] / 6, 0, shape[2] / 6)))
        y = y + self.drift * (gain * y / 2 + background * y.square().mean().sqrt())
        return add_noise(y, self.noise, rng)
