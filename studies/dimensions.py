"""2D networks against 3D ones.

    python studies/dimensions.py
    python studies/dimensions.py --preset demo-mri

Its trials are in search_spaces/dimensions.yaml.
"""

import sys

from unrollkit.cli import main

if __name__ == "__main__":
    sys.exit(main(["study", "dimensions", *sys.argv[1:]]))
