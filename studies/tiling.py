"""Partitioning against tiled checkpoints, at equal memory and at equal time.

    python studies/tiling.py
    python studies/tiling.py --seeds 3

Its trials are in search_spaces/tiling.yaml.
"""

import sys

from unrollkit.cli import main

if __name__ == "__main__":
    sys.exit(main(["study", "tiling", *sys.argv[1:]]))
