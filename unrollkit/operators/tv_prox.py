"""The proximal operator of isotropic total variation."""

from torch import Tensor

#: Slices at a time, where a temporary would otherwise take three volumes.
_SLAB = 64


class TvProx:
    """argmin ½‖x − v‖² + weight·TV(x) by projected gradient on the dual, optionally with x ≥ 0.

    deepinv's `TVPrior` has no such constraint. All channels share one gradient norm. Few `steps`
    are needed, as each call goes on from the last.
    """

    def __init__(self, like: Tensor, weight: float, non_negative: bool, steps: int = 4) -> None:
        self.dual = like.new_zeros((3, *like.shape[1:]))
        self.weight, self.non_negative, self.steps = weight, non_negative, steps
        self.axes = [(axis, axis - 3, like.shape[axis - 3] - 1) for axis in range(3)]

    def reweight(self, weight: float) -> None:
        self.dual *= weight / self.weight
        self.weight = weight

    def _primal(self, v: Tensor) -> Tensor:
        x = self.dual.sum(0).add_(v[0])
        for axis, dim, n in self.axes:
            x.narrow(dim, 1, n).sub_(self.dual[axis].narrow(dim, 0, n))
        return x.clamp_(min=0) if self.non_negative else x

    def __call__(self, v: Tensor) -> Tensor:
        for _ in range(self.steps):
            x = self._primal(v)
            for axis, dim, n in self.axes:
                # ‖∇‖² ≤ 12, and a projected gradient step may be up to twice the inverse of that.
                self.dual[axis].narrow(dim, 0, n).add_(x.diff(dim=dim), alpha=1 / 6.5)
            del x
            for slab in self.dual.split(_SLAB, dim=2):
                slab /= slab.square().sum((0, 1)).sqrt_().div_(self.weight).clamp_(min=1)
        return self._primal(v)[None]
