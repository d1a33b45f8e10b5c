"""Domain partitioning and the approximation, each on and off: the paper's Table 3.

    python studies/ablation.py
    python studies/ablation.py --preset demo-mri

Its trials are in search_spaces/ablation.yaml.
"""

import sys

from unrollkit.cli import main

if __name__ == "__main__":
    sys.exit(main(["study", "ablation", *sys.argv[1:]]))
