"""What operators derive from their constants, kept for the next call within a bound."""

import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unrollkit.operators.arrays import as_tensor, has_values

HOST_BYTES = 2**30
DEVICE_BYTES = 2**31
_DEVICE_SHARE = 8


class _Store:
    """Arrays of at most `limit` bytes in all. One goes when its owner does, or longest unused."""

    def __init__(self, limit: int) -> None:
        self.limit = limit
        self._items: OrderedDict[Hashable, tuple[Any, weakref.ref]] = OrderedDict()
        self._bytes = 0
        self._lock = threading.RLock()

    def get(self, owner: object, name: Hashable, make: Callable[[], Any]) -> Any:
        key = id(owner), name
        with self._lock:
            if key in self._items:
                self._items.move_to_end(key)
                return self._items[key][0]
        value = make()
        if value.nbytes <= self.limit and (isinstance(value, np.ndarray) or has_values(value)):
            with self._lock:
                self._drop(key)
                self.shrink(self.limit - value.nbytes)
                self._items[key] = value, weakref.ref(owner, lambda _: self._drop(key))
                self._bytes += value.nbytes
        return value

    def shrink(self, size: int) -> None:
        with self._lock:
            while self._bytes > size:
                self._drop(next(iter(self._items), None))

    def _drop(self, key: Hashable) -> None:
        with self._lock:
            if item := self._items.pop(key, None):
                self._bytes -= item[0].nbytes


_host = _Store(HOST_BYTES)
_devices: dict[torch.device, _Store] = {}


def _store(device: torch.device) -> _Store:
    if device not in _devices:
        limit = DEVICE_BYTES
        if device.type == "cuda":
            total = torch.cuda.get_device_properties(device).total_memory
            limit = min(limit, total // _DEVICE_SHARE)
        _devices[device] = _Store(limit)
    return _devices[device]


def on_host(owner: object, name: Hashable, make: Callable[[], np.ndarray]) -> np.ndarray:
    """The array that `make` computes, which it is asked for again only if it was dropped."""
    return _host.get(owner, name, make)


def on_device(
    owner: object, name: Hashable, array: Callable[[], np.ndarray], device: torch.device
) -> Tensor:
    """`array()` on `device`, uploaded once while there is room. Never write to it."""
    if device.type == "cpu":
        return as_tensor(array())

    def upload() -> Tensor:
        with torch.inference_mode(False):  # A later call may need it for a backward pass.
            return as_tensor(array(), device)

    return _store(device).get(owner, name, upload)


def can_keep(array: np.ndarray, device: torch.device) -> bool:
    """Whether all of it can stay on the device."""
    return device.type == "cpu" or array.nbytes <= _store(device).limit


def release_constants() -> None:
    """Empty the devices' stores, so that what ran before is no part of the next peak of memory."""
    for store in list(_devices.values()):
        store.shrink(0)
