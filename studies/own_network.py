"""Where does your network sit on the curve? Copy this file, and put yours in `make`.

python studies/own_network.py
"""

from torch import nn

import unrollkit as uk


def make(channels: int, dims: int, width: int = 8) -> nn.Module:
    """Any module that keeps its input's shape. Its output is added to the image as a correction."""
    conv = nn.Conv3d if dims == 3 else nn.Conv2d
    return nn.Sequential(
        *(conv(channels, width, 3, padding=1), nn.ReLU()),
        *(conv(width, width, 3, padding=1), nn.ReLU()),
        conv(width, channels, 3, padding=1),
    )


if __name__ == "__main__":
    patches = ["8x16x16", "8x32x32"]
    grid = [
        {"label": "DRUNet", "patch": patches},
        {"label": "mine", "patch": patches, "network": {"factory": make, "options.width": [8, 16]}},
    ]
    table = uk.run_study({"name": "own_network", "grid": grid})
    print(table[["label", "method", "patch", "network.options.width", "psnr"]])
