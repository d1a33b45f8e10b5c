"""What tensors and operators hold, so that work on them is kept by their values alone."""

import copy
from collections.abc import Hashable
from typing import Any
from weakref import WeakValueDictionary

import torch
from deepinv.physics import LinearPhysics
from torch import Tensor, nn
from torch.utils.weak import WeakIdKeyDictionary

from unrollkit.operators.response import device_of

#: A prime, so that no side of a volume lines up with it.
_WIDTH = 1021


class _Shelf(dict[Any, Any]):
    """A dict that can be referred to weakly."""


_SHELVES: WeakValueDictionary[Hashable, _Shelf] = WeakValueDictionary()
_HOLDERS = WeakIdKeyDictionary()


def shelf(key: Hashable, holder: object) -> dict[Any, Any]:
    """The dict of results for `key`. It lasts while `holder` lives and asks for no other."""
    _HOLDERS[holder] = found = _SHELVES.setdefault(key, _Shelf())
    return found


def checksum(x: Tensor) -> Hashable:
    """Sums of the bits along the rows and the columns of a table: as quick as reading x twice."""
    values = x.detach().to(torch.promote_types(x.dtype, torch.float32)).resolve_conj()
    words = values.contiguous().view(-1).view(torch.int32)
    table = words[: len(words) // _WIDTH * _WIDTH].view(-1, _WIDTH)
    sums = [table.sum(axis, dtype=torch.int32) for axis in (0, 1)] + [words[table.numel() :]]
    return x.shape, x.dtype, x.device, torch.cat(sums).cpu().numpy().tobytes()


def is_ours(physics: LinearPhysics) -> bool:
    """A subclass is not, as it may have another A."""
    return "_modality" in vars(type(physics))


@torch.no_grad()
def operator_key(physics: LinearPhysics, shape: tuple[int, ...], y: Tensor) -> Hashable:
    """Equal for operators that act alike on volumes of `shape` (C, z, y, x), beside the scan y."""
    if is_ours(physics):
        return physics.fingerprint(), getattr(physics, "backend", None), y.device
    generator = torch.Generator(y.device).manual_seed(0)
    probe = torch.randn((1, *shape), generator=generator, device=y.device, dtype=y.real.dtype)
    response = physics.A(probe)
    # A GPU's adjoint may sum in any order, and so would never be recognised.
    return (
        checksum(response),
        y.is_cpu and checksum(physics.A_adjoint(response)),
        f"{type(physics)}",
    )


def snapshot(module: Any) -> Any:
    """A copy that shares its arrays, and that `update` and `to` on either one leave alone."""
    twin = copy.copy(module)
    twin._buffers = dict(module._buffers)
    twin._parameters = {
        name: weight if weight is None else nn.Parameter(weight.data, weight.requires_grad)
        for name, weight in module._parameters.items()
    }
    twin._modules = {
        name: part if part is None else snapshot(part) for name, part in module._modules.items()
    }
    return twin


def moved(physics: LinearPhysics, device: torch.device) -> LinearPhysics:
    """The operator for tensors on `device`. Ours compute wherever their input is."""
    there = is_ours(physics) or device_of(physics) == device
    return physics if there else snapshot(physics).to(device)
