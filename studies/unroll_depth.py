"""PSNR, memory and step time against the number of unrolled iterations.

    python studies/unroll_depth.py
    python studies/unroll_depth.py --set 'unroll_depth=[1,2,4]'

Its trials are in search_spaces/unroll_depth.yaml.
"""

import sys

from unrollkit.cli import main

if __name__ == "__main__":
    sys.exit(main(["study", "unroll_depth", *sys.argv[1:]]))
