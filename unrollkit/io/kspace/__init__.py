"""Multi-coil Cartesian k-space, from any format into (coils, x, ky, kz)."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy import fft

from unrollkit.errors import UnrollkitError
from unrollkit.io.checks import check_finite, reading, sizes
from unrollkit.io.kspace.arrays import BART_SUFFIXES, HDF5_SUFFIXES, open_array
from unrollkit.io.kspace.choice import choose_axes
from unrollkit.io.kspace.header import Placement
from unrollkit.io.kspace.sampling import check_one_mask, sampled_points
from unrollkit.io.kspace.stored import FRAMES_NOTE, IMAGE_AXES, K_AXES, STACKS, Axes, StoredKspace
from unrollkit.io.layout import how_to_state, stated_layout

KSPACE_SUFFIXES = (*HDF5_SUFFIXES, *BART_SUFFIXES, ".mat")
KSPACE_FORMATS = "Calgary-Campinas, fastMRI or ISMRMRD .h5, BART .cfl, MATLAB .mat, or complex .npy"


class KSpaceFile:
    """A file whose header has been checked, and whose axes are settled."""

    def __init__(self, path: Path) -> None:
        layout, stated = stated_layout(path, "k-space")
        with reading(path):
            self.stored = stored = open_array(path, layout.variable)
            self.axes, notes = choose_axes(path, stored, layout)
        self.files, self.repairs = stored.files + stated, layout.repairs
        #: The stored axes that become x, ky and kz. One plane has no x.
        self.order = _order(path, stored, self.axes)
        nx, ny, nz = (1 if axis is None else stored.shape[axis] for axis in self.order)
        self.shape = nx, ny, nz
        self.names = ["slice" if a is None else str(self.axes.names[a]) for a in self.order]
        sides = dict(zip(self.axes.names, stored.shape, strict=True))
        self.coils = sides.get("coil", sides.get("coil_pairs", 2) // 2)
        self.notes = notes + stored.notes + (FRAMES_NOTE,) * (self.names[0] == "frame")
        step = stored.placement.slice_step if stored.placement else None
        self.spacing = layout.voxel_size or stored.header.spacing(self.names, self.shape, step)
        along = [axis for axis, name in enumerate(self.names[1:]) if name in ("kx", "x")]
        #: The axis of the last two along which a scanner can only sample whole lines. None in a 3D
        #: scan that encodes both by phase.
        self.readout = along[0] if along else 0 if self.names[0] in STACKS else None

    @property
    def shown(self) -> tuple[int, int] | None:
        """The middle of each slice that the file's own reconstruction, or its header, shows."""
        sides = [self.stored.header.number(f"reconSpace matrixSize {axis}") for axis in "xy"]
        sides = [*self.stored.target_plane] or (sides[::-1] if self.readout else sides)
        if self.readout is None or len(sides) != 2 or not all(side > 0 for side in sides):
            return None
        return int(min(sides[0], self.shape[1])), int(min(sides[1], self.shape[2]))

    @property
    def affine(self) -> np.ndarray | None:
        if (placement := self.stored.placement) is None:
            return None
        # The stored axes are ISMRMRD's: frame, slice, coil, readout, phase and partition.
        if isinstance(kept := self.axes.names[1], int):
            placement = Placement(placement.centres[[kept]], placement.directions[[kept]])
        axes = [{3: 0, 4: 1}.get(axis or 0, 2) for axis in self.order]
        return placement.affine(axes, self.shape, self.spacing)

    def mask(self) -> np.ndarray:
        """The sampled points (ky, kz), from the middle plane alone unless that is empty."""
        middle = self.shape[0] // 2
        with reading(self.stored.files[0]):
            mask = sampled_points(self._planes(slice(middle, middle + 1)))
            return mask if mask.any() else sampled_points(self._planes(slice(None)))

    def read(self) -> tuple[np.ndarray, np.ndarray]:
        """complex64 (coils, nx, ky, kz) with x in image space and DC centred, and the mask."""
        path, x_is_kspace = self.stored.files[0], self.names[0] in K_AXES
        with reading(path):
            values = self._planes(slice(None))
        check_finite(path, values)
        mask = sampled_points(values)
        if not mask.any():
            raise UnrollkitError(f"{path} holds only zeros.")
        values[..., ~mask] = 0
        if x_is_kspace:
            values = self._centred(values, 1)
        check_one_mask(path, values, x_is_kspace)
        for coil in values if x_is_kspace else ():
            coil[...] = centred(fft.ifft, coil, 0)
        return values, mask

    def _planes(self, part: slice) -> np.ndarray:
        """(coils, x, ky, kz) for a part of x, with the last two axes as centred k-space."""
        x = self.order[0]
        with np.errstate(over="ignore", invalid="ignore"):
            values = self.stored.values(self.axes, {} if x is None else {x: part})
            kept = self.axes.where("coil", "coil_pairs") + [a for a in self.order if a is not None]
            values = np.array(np.moveaxis(values, kept, range(len(kept))), np.complex64, order="C")
            values = values.reshape(self.coils, -1, *self.shape[1:])
            for axis, name in zip((2, 3), self.names[1:], strict=True):
                is_image = name in IMAGE_AXES
                values = centred(fft.fft, values, axis) if is_image else self._centred(values, axis)
        if self.stored.mask is not None and not self.axes.calgary:
            values[..., ~self._stored_mask(self.stored.mask)] = 0
        return values

    def _centred(self, values: np.ndarray, axis: int) -> np.ndarray:
        """With DC at index n // 2 along `axis`, and the image's origin there too."""
        if self.axes.dc == "corner":
            values = fft.fftshift(values, axis)
        if self.axes.origin == "corner" or self.names[axis - 1] in (self.axes.origin or ()):
            side = values.shape[axis]
            ramp = np.exp(2j * np.pi * (np.arange(side) - side // 2) * (side // 2) / side)
            values *= ramp.astype(np.complex64).reshape(-1, *[1] * (3 - axis))
        return values

    def _stored_mask(self, stored: np.ndarray) -> np.ndarray:
        """The file's own mask, of lines or of points, as (ky, kz)."""
        plane, mask = self.shape[1:], stored != 0
        if mask.shape[-2:] == (plane[0], 1) and plane[0] != plane[1]:
            mask = np.broadcast_to(mask, (*mask.shape[:-1], plane[1]))
        mask = np.broadcast_to(mask.ravel(), plane) if mask.size == plane[1] else mask.squeeze()
        if mask.shape[-2:] != plane or (mask != mask.reshape(-1, *plane)[0]).any():
            raise UnrollkitError(
                f"{self.stored.files[0]}: 'mask' has size {sizes(stored.shape)}. It must be one "
                f"mask for all slices, of {plane[1]} lines or {sizes(plane)} points."
            )
        mask = mask.reshape(-1, *plane)[0]
        return fft.fftshift(mask) if self.axes.dc == "corner" else mask


def centred(transform: Callable[..., np.ndarray], values: np.ndarray, axis: int) -> np.ndarray:
    """An orthonormal FFT or its inverse, with index n // 2 as the origin on both sides."""
    return fft.fftshift(transform(fft.ifftshift(values, axis), axis=axis, norm="ortho"), axis)


def _order(path: Path, stored: StoredKspace, axes: Axes) -> tuple[int | None, int, int]:
    """x is the slices or frames of a 2D scan; of a 3D scan, an image axis or else the readout."""
    space = axes.where(*K_AXES, *IMAGE_AXES)
    if len(space) == 3:  # A 2D scan may be stored with a third axis of size 1.
        flat = [axis for axis in space if stored.shape[axis] == 1]
        space = [axis for axis in space if axis not in flat[:1]]
    stacks = [axis for axis in axes.where(*STACKS) if stored.shape[axis] > 1]
    if len(space) + len(stacks) > 3:
        dropped = (axes.where("frame") if len(stacks) > 1 else stacks)[0]
        one = Axes((*axes.names[:dropped], 0, *axes.names[dropped + 1 :]))
        raise UnrollkitError(
            f"{path} holds {stored.shape[dropped]} volumes, as {axes.text(stored.shape)}. Choose "
            f"one by its index. {how_to_state(path, 'axes: ' + one.text(stored.shape))}"
        )
    x = (axes.where(*IMAGE_AXES) or axes.where("kx"))[0] if len(space) == 3 else None
    ky, kz = (axis for axis in space if axis != x)
    return stacks[0] if stacks else x, ky, kz
