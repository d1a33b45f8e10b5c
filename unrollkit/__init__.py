"""Unrolled reconstruction networks for large 3D inverse problems, trained on patches.

The names in `__all__`, which `__init__.pyi` lists, are the public interface. Every submodule is
private.
"""

import lazy_loader

# Python names a subpackage in its parent once, on import. `uk.reconstruct` must be the function.
from unrollkit import reconstruct

del reconstruct

__version__ = "0.4.0"
# Each name is imported on first use: torch takes seconds, and `unrollkit --help` must not wait.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
