"""How far staged training gets beyond TV.

    python studies/staged.py
    python studies/staged.py --data mouse_heads --seeds 3

Its trials are in search_spaces/staged.yaml.
"""

import sys

from unrollkit.cli import main

if __name__ == "__main__":
    sys.exit(main(["study", "staged", *sys.argv[1:]]))
