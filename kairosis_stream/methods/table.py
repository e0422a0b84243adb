"""The one table of method names."""

from collections.abc import Callable
from typing import Any

from kairosis_stream.errors import InputError, shown
from kairosis_stream.events.types import Kind
from kairosis_stream.methods.base import Method
from kairosis_stream.methods.community import Community
from kairosis_stream.methods.decay import Decay
from kairosis_stream.methods.equal import WindowMean, WindowMedian
from kairosis_stream.methods.half import Half
from kairosis_stream.methods.kairosis import KairosisMethod
from kairosis_stream.methods.own import own_method
from kairosis_stream.methods.settings import Settings

# A name, a `Method` class or anything else that makes one from no arguments, or a function of the values.
MethodChoice = str | Callable[..., Any]

_BINARY: dict[str, Callable[[Settings], Method]] = {
    "median": lambda settings: WindowMedian(recent=False),
    "mean": lambda settings: WindowMean(recent=False),
    "kairosis": lambda settings: KairosisMethod(settings, mean=False),
    "kairosis-mean": lambda settings: KairosisMethod(settings, mean=True),
    "recent": lambda settings: WindowMedian(recent=True),
    "recent-mean": lambda settings: WindowMean(recent=True),
    "decay": lambda settings: Decay(settings.p, mean=False),
    "decay-mean": lambda settings: Decay(settings.p, mean=True),
    "half": lambda settings: Half(),
    "community": lambda settings: Community(),
}
_TABLE: dict[Kind, dict[str, Callable[[Settings], Method]]] = {"binary": _BINARY}


def method_names(kind: Kind = "binary") -> list[str]:
    return list(_TABLE.get(kind, ()))


def check_method(choice: MethodChoice) -> None:
    if not (choice in _BINARY if isinstance(choice, str) else callable(choice)):
        raise InputError(
            f"the method is {shown(choice)}: give one of {', '.join(_BINARY)}, a Method class or a function"
        )


def create_method(choice: MethodChoice, kind: Kind, settings: Settings) -> Method:
    """A fresh method for one question."""
    check_method(choice)
    if not isinstance(choice, str):
        return own_method(choice, kind)
    if choice not in _TABLE.get(kind, ()):
        raise InputError(
            f"{choice} does not take {kind} questions: use one of {', '.join(method_names(kind))}"
        )
    return _TABLE[kind][choice](settings)
