"""Memory and time of the data step and the network step by volume size: the paper's Figure 1.

python studies/scaling.py
python studies/scaling.py --preset paper-cbct
"""

import sys

from unrollkit.cli import main

if __name__ == "__main__":
    sys.exit(main(["study", "scaling", *sys.argv[1:]]))
