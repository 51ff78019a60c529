"""`python -m torchsim`."""

import sys

from torchsim.cli import main

if __name__ == "__main__":
    sys.exit(main())
