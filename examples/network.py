from torch import nn


def make(channels: int, dims: int, width: int = 16) -> nn.Module:
    conv = nn.Conv3d if dims == 3 else nn.Conv2d
    return nn.Sequential(
        conv(channels, width, 3, padding=1),
        nn.ReLU(),
        conv(width, width, 3, padding=1),
        nn.ReLU(),
        conv(width, channels, 3, padding=1),
    )
