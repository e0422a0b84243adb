"""An exact, streaming, change-point-weighted consensus of a crowd's forecasts.

The names here, and those of the `river`, `spark` and `report` packages, are the public interface.
"""

from importlib import import_module
from typing import Any

# Names load on first use, so that `kairosis --help` imports neither Numba nor pandas.
_HOMES = {
    "Kairosis": "core.updater",
    "batch": "core.batch",
    "Crowd": "crowd.crowd",
    "Method": "methods.base",
    "Settings": "methods.settings",
    "run_replay": "backtest.replay",
    "Archive": "archives.archive",
    "read_archive": "archives.read",
    "simulate": "archives.simulate",
    "run_backtest": "backtest.run",
    "run_sweep": "backtest.sweep",
    "find_changes": "crowd.changes",
    "Change": "core.changes",
    "ChangeRule": "core.changes",
    "Calibration": "methods.adaptive.calibration",
    "train": "backtest.training",
    "InputError": "errors",
    "KairosisError": "errors",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    return value
