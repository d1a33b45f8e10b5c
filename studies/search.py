"""Search with Optuna for the best validation PSNR at each peak memory.

    python studies/search.py
    python studies/search.py --trials 20 --budget 100MB --early-stopping

Its trials are in search_spaces/search.yaml.
"""

import sys

from unrollkit.cli import main

if __name__ == "__main__":
    sys.exit(main(["study", "search", *sys.argv[1:]]))
