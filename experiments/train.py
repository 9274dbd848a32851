"""`python -m experiments.train --config=pear_nside64`, with the flags of `pear train`."""

import sys

from pear_jax.cli.terminal import run_command
from pear_jax.cli.train import main

if __name__ == "__main__":
    sys.exit(run_command(main, program="python -m experiments.train"))
