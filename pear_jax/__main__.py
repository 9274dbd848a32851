"""`python -m pear_jax` is the `pear` command."""

import sys

from pear_jax.cli.main import main

sys.exit(main())
