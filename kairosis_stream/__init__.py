"""An exact, streaming, change-point-weighted consensus of a crowd's forecasts.

The public interface is the names in `__init__.pyi`, and those of the `river`, `spark` and `report` packages.
"""

import lazy_loader

# Names load on first use, so that `kairosis --help` imports neither Numba nor pandas.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
