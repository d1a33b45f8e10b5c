"""Pretrained DRUNet weights, and their passage between 2D and 3D."""

import math
import pickle
from pathlib import Path

import torch
from deepinv.models import DRUNet
from deepinv.utils import DownloadError
from safetensors import SafetensorError
from safetensors.torch import load_file
from torch import Tensor, nn

from unrollkit.errors import UnrollkitError


def inflate(kernel: Tensor) -> Tensor:
    """A 3×3 kernel becomes the central slice; a 2×2 one is repeated, at the same norm."""
    if kernel.shape[-1] == 2:
        return torch.stack([kernel, kernel], dim=2) / math.sqrt(2)
    zeros = torch.zeros_like(kernel)
    return torch.stack([zeros, kernel, zeros], dim=2)


def flatten(kernel: Tensor, name: str) -> Tensor:
    """The 2D kernel that acts on a slice as the 3D one does on a stack of its copies."""
    upsamples = name.startswith("m_up") and kernel.shape[-1] == 2
    return kernel.mean(2) if upsamples else kernel.sum(2)


def _with_channels(weights: dict[str, Tensor], own: int, wanted: int) -> dict[str, Tensor]:
    """The weights of a network that is given a data step, or is not, for one of the other kind."""
    head, tail = weights.get("m_head.weight"), weights.get("m_tail.weight")
    if head is None or tail is None or {len(tail), wanted} != {own, 2 * own}:
        return weights
    head = torch.cat([head[:, :own], 0 * head[:, : wanted - own], head[:, -1:]], 1)
    tail = torch.cat([tail[:own], 0 * tail[: wanted - own]])
    return weights | {"m_head.weight": head, "m_tail.weight": tail}


def read_weights(path: str, setting: str, prefix: str = "") -> dict[str, Tensor]:
    """A state dict from a safetensors or torch file. Only tensors are read; no code is run.

    Of a model file, it is the part under `prefix`.
    """
    try:
        if Path(path).suffix.lower() == ".safetensors":
            weights = load_file(path).items()
            return {key.removeprefix(prefix): w for key, w in weights if key.startswith(prefix)}
        return dict(torch.load(path, map_location="cpu", weights_only=True))
    except (OSError, EOFError, RuntimeError, TypeError, pickle.UnpicklingError, SafetensorError):
        raise UnrollkitError(f"{setting}: {path} is not a readable file of weights.") from None


def fill(network: nn.Module, weights: dict[str, Tensor], misfit: str) -> None:
    """`misfit` begins the error for weights of another network."""
    try:
        network.load_state_dict(weights)
    except RuntimeError as error:
        raise UnrollkitError(f"{misfit}: {' '.join(str(error).split())[:300]}") from None


def _download(channels: int) -> dict[str, Tensor]:
    if channels != 1:
        raise UnrollkitError(
            f"deepinv has no DRUNet weights for {channels} channels: set network.weights=null."
        )
    try:
        return DRUNet(1, 1, pretrained="download").state_dict()
    except (DownloadError, OSError) as error:
        raise UnrollkitError(
            f"deepinv's DRUNet weights could not be downloaded ({error}). Set network.weights to "
            "a local copy of drunet_deepinv_gray_finetune_26k.pth, or to null for a random start."
        ) from error


def load_pretrained(unet: DRUNet, source: str, channels: int = 1, prefix: str = "") -> None:
    """Fill `unet`, for images of `channels`, from `deepinv` or a file of 2D or 3D weights."""
    if source == "deepinv":
        weights = _download(channels)
    else:
        weights = read_weights(source, "network.weights", prefix)
    for name, kernel in weights.items():
        if getattr(kernel, "ndim", 0) == (4 if unet.dim == 3 else 5):
            weights[name] = inflate(kernel) if unet.dim == 3 else flatten(kernel, name)
    fill(
        unet,
        _with_channels(weights, channels, unet.m_tail.out_channels),
        f"network.weights={source} does not fit network.channels and network.blocks "
        "(deepinv's need [64, 128, 256, 512] and 4)",
    )
