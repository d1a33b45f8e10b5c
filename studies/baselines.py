"""Every method of the paper's Tables 1 and 2.

    python studies/baselines.py
    python studies/baselines.py --set dpir.weights=ram.pth.tar

Its trials are in search_spaces/baselines.yaml.
"""

import sys

from unrollkit.cli import main

if __name__ == "__main__":
    sys.exit(main(["study", "baselines", *sys.argv[1:]]))
