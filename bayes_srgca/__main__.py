"""Run the command as ``python -m bayes_srgca``."""

import sys

from bayes_srgca.cli import main

if __name__ == "__main__":
    sys.exit(main())
