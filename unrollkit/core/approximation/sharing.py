"""Whether the H that was fitted for one operator can stand for another's own."""

import torch
import torch.nn.functional as F

from unrollkit.core.approximation.fit import probe_error
from unrollkit.core.approximation.probes import gaussian
from unrollkit.core.data_term import DataTerm
from unrollkit.operators.arrays import Operator

#: The share of H's squared error, or of what it explains if that is less, that sharing may add.
_MOST_LOSS = 0.1
#: How far the gains on a smooth image may differ. They set the step that is stable.
_MOST_GAIN = 0.02


@torch.no_grad()
def fit_serves(
    fitted: Operator, own: DataTerm, other: DataTerm, device: torch.device | str = "cpu"
) -> bool:
    """Whether `other` differs from `own`, for which H was fitted, by less than the fit's error.

    On a smooth image the two operators are compared directly. On noise, two sparse-view scans
    differ by the fine pattern of their rays, which no H follows, so there H's errors are compared.
    """
    if (own.shape, own.filtered) != (other.shape, other.filtered):
        return False
    knots = gaussian((1, own.channels, 4, 4, 4), (0, 0, 4), device).add_(2)
    smooth = F.interpolate(knots, own.volume_shape, mode="trilinear", align_corners=True)
    ours, theirs = own.normal(smooth), other.normal(smooth)
    gain, other_gain = (float((smooth * image).sum()) for image in (ours, theirs))
    near = (theirs - ours).norm() <= (fitted(smooth) - ours).norm()
    if not near or abs(other_gain - gain) > _MOST_GAIN * gain:
        return False
    del smooth, ours, theirs
    before, after = (probe_error(fitted, t.normal, t.shape, device) ** 2 for t in (own, other))
    return after - before <= _MOST_LOSS * min(before, abs(1 - before))
