"""The paper's findings, each with our gain, its interval, and whether it holds.

    python studies/reproduce.py --seeds 3
    python studies/reproduce.py --preset demo-mri --data my_volumes

Its trials are in search_spaces/reproduce.yaml.
"""

import sys

from unrollkit.cli import main

if __name__ == "__main__":
    sys.exit(main(["study", "reproduce", *sys.argv[1:]]))
