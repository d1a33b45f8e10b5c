"""PSNR against peak memory as the patch grows: the paper's appendix C, and staged training.

    python studies/patch_size.py
    python studies/patch_size.py --set 'patch=[8x16x16,32x32]'

Its trials are in search_spaces/patch_size.yaml.
"""

import sys

from unrollkit.cli import main

if __name__ == "__main__":
    sys.exit(main(["study", "patch_size", *sys.argv[1:]]))
