"""Count the bytes of live tensors, real or fake, and remember their peak."""

import weakref
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode


@dataclass
class _Block:
    size: int
    part: str


def _storages(tree: Any) -> list[Any]:
    if isinstance(tree, Tensor):
        return [tree.untyped_storage()]
    branches = tree.values() if isinstance(tree, dict) else tree
    nested = isinstance(tree, dict | list | tuple)
    return [storage for branch in branches for storage in _storages(branch)] if nested else []


class TensorMeter(TorchDispatchMode):
    """Sees every tensor that an operation allocates while the meter is entered.

    It does not see a kernel's own workspace or the allocator's slack. Views of memory that it
    was not told of, such as a mapped file, are free.
    """

    def __init__(self) -> None:
        super().__init__()
        self.peak = 0
        self._total = 0
        self._live: dict[int, _Block] = {}
        self._at_peak: list[_Block] = []
        self._part = "activations"

    def claim(self, tensors: Iterable[Any], part: str) -> None:
        """Count these tensors under `part`, whether they are new to the meter or not."""
        for storage in _storages(list(tensors)):
            self._add(storage).part = part

    @contextmanager
    def allocating(self, part: str) -> Iterator[None]:
        """Count what is allocated meanwhile under `part`."""
        outer, self._part = self._part, part
        try:
            yield
        finally:
            self._part = outer

    def parts(self) -> Counter[str]:
        """The peak, by what held it."""
        parts: Counter[str] = Counter()
        for block in self._at_peak:
            parts[block.part] += block.size
        return parts

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if new := [storage for storage in _storages(result) if id(storage) not in self._live]:
            given = {id(storage) for storage in _storages((args, kwargs))}
            for storage in new:
                if id(storage) not in given:
                    self._add(storage)
        return result

    def _add(self, storage: Any) -> _Block:
        key = id(storage)
        if key not in self._live:
            self._live[key] = _Block(storage.nbytes(), self._part)
            self._total += storage.nbytes()
            weakref.finalize(storage, self._free, key)
            if self._total > self.peak:
                self.peak, self._at_peak = self._total, list(self._live.values())
        return self._live[key]

    def _free(self, key: int) -> None:
        self._total -= self._live.pop(key).size
