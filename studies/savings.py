"""What less padding, bf16 and tiled checkpoints cost in PSNR.

    python studies/savings.py
    python studies/savings.py --seeds 3

Its trials are in search_spaces/savings.yaml.
"""

import sys

from unrollkit.cli import main

if __name__ == "__main__":
    sys.exit(main(["study", "savings", *sys.argv[1:]]))
