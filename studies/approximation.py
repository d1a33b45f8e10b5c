"""Pictures of x, AᵀAx, Hx, λ, m and the error.

python studies/approximation.py
python studies/approximation.py --preset demo-mri
"""

import sys

from unrollkit.cli import main

if __name__ == "__main__":
    sys.exit(main(["study", "approximation", *sys.argv[1:]]))
