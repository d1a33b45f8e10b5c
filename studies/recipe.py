"""From the paper's recipe to the demo's, one change at a time, at equal steps.

    python studies/recipe.py
    python studies/recipe.py --seeds 3

Its trials are in search_spaces/recipe.yaml.
"""

import sys

from unrollkit.cli import main

if __name__ == "__main__":
    sys.exit(main(["study", "recipe", *sys.argv[1:]]))
