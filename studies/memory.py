"""What checkpointing, precision and padding save, and what they cost.

    python studies/memory.py
    python studies/memory.py --set steps=200

Its trials are in search_spaces/memory.yaml.
"""

import sys

from unrollkit.cli import main

if __name__ == "__main__":
    sys.exit(main(["study", "memory", *sys.argv[1:]]))
