"""Global weather forecasting on the equal-area HEALPix grid, in JAX and Flax.

`__init__.pyi` lists the public names. Each is imported on first use, because JAX takes seconds to
load and `pear --help` should not wait for it.
"""

import lazy_loader

from pear_jax import released_paths

released_paths.install()

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
