"""python -m jaxfem."""

import sys

from jaxfem.cli.main import command

if __name__ == "__main__":
    sys.exit(command())
