"""The search for a regulariser's weight."""

import math
from collections.abc import Callable
from functools import cache

_FARTHEST = 10


def climb(quality: Callable[[float], float], start: float, factor: float) -> tuple[float, bool]:
    """The best of the weights start·factorⁿ, and whether both its neighbours are worse.

    The two points half a step to either side of it are tried last.
    """
    at = cache(lambda n: quality(start * factor**n))
    direction = 1 if at(1) > at(0) else -1
    best = 0
    while abs(best) < _FARTHEST and at(best + direction) > at(best):
        best += direction
    if abs(best) == _FARTHEST:
        return start * factor**best, False
    towards = math.copysign(0.5, at(best + 1) - at(best - 1))
    return start * factor ** max(best, best + towards, key=at), True
