"""Diversified multinomial logit contextual bandits in JAX.

The public names are listed in `__init__.pyi`, and load on first use. Submodules are private.
"""

import lazy_loader

from dmnl_jax.compilation import source as _source  # noqa: F401  (Notes the files as they are now.)

__version__ = "0.5.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
