"""The one table of method names, for each kind of question."""

from collections.abc import Callable
from functools import partial
from typing import Any

from kairosis_stream.core.general.choice import ChoicePool, community_choice
from kairosis_stream.core.general.continuous import QuantileStream, ValueKairosis
from kairosis_stream.core.general.distribution import DistributionPool
from kairosis_stream.core.general.pool import Pool
from kairosis_stream.core.general.stream import Stream
from kairosis_stream.core.updater import Kairosis
from kairosis_stream.errors import InputError, shown
from kairosis_stream.events.types import Kind
from kairosis_stream.methods.adaptive.method import Adaptive
from kairosis_stream.methods.base import Method
from kairosis_stream.methods.community import Community
from kairosis_stream.methods.decay import Decay, decay_weights
from kairosis_stream.methods.equal import WindowMean, WindowMedian
from kairosis_stream.methods.general import MEAN, MEDIAN, Centre, GeneralKairosis, mean_log_odds
from kairosis_stream.methods.half import Half
from kairosis_stream.methods.kairosis import KairosisMethod
from kairosis_stream.methods.multi import MultiMethod
from kairosis_stream.methods.own import own_method
from kairosis_stream.methods.settings import Settings
from kairosis_stream.methods.vectors import (
    Flat,
    RowCentre,
    VectorCommunity,
    VectorsByPlace,
    equal_weights,
    recent_weights,
)

# A name, a `Method` class or anything else that makes one from no arguments, or a function of the values.
MethodChoice = str | Callable[..., Any]
_Makers = dict[str, Callable[[Settings], Method]]


def _binary(settings: Settings, centre: Centre) -> Method:
    updater = Kairosis(settings.p, settings.lam, settings.bins, settings.alpha, full_pass=settings.full_pass)
    return KairosisMethod(updater, centre)


def _continuous(settings: Settings, centre: Centre) -> Method:
    if edges := settings.value_edges:
        updater = ValueKairosis(settings.p, settings.lam, edges, settings.alpha, full_pass=settings.full_pass)
        return KairosisMethod(updater, centre)
    if not isinstance(settings.bins, int):
        raise InputError(
            f"bins is {shown(settings.bins)}, which are edges for probabilities: "
            "for a continuous question, give value_edges too, or give bins as a number"
        )
    return GeneralKairosis(QuantileStream(settings._model()), centre)


def _log_odds(settings: Settings, pool: Pool) -> Centre:
    return partial(mean_log_odds, pool=pool, extremize=settings.extremize)


def _for_numbers(kairosis: Callable[[Settings, Centre], Method]) -> _Makers:
    return {
        "median": lambda settings: WindowMedian(recent=False),
        "mean": lambda settings: WindowMean(recent=False),
        "kairosis": lambda settings: kairosis(settings, MEDIAN),
        "kairosis-mean": lambda settings: kairosis(settings, MEAN),
        "recent": lambda settings: WindowMedian(recent=True),
        "recent-mean": lambda settings: WindowMean(recent=True),
        "decay": lambda settings: Decay(settings.p, mean=False),
        "decay-mean": lambda settings: Decay(settings.p, mean=True),
        "community": lambda settings: Community(),
    }


def _for_vectors(pool: Pool, community: RowCentre, cumulative: bool) -> _Makers:
    def kairosis(settings: Settings, centre: Centre) -> Method:
        return GeneralKairosis(Stream(settings._model(), pool), centre)

    midpoint_median = partial(pool.median, midpoint_at_tie=True)
    return {
        "median": lambda settings: VectorsByPlace(equal_weights, midpoint_median),
        "mean": lambda settings: VectorsByPlace(equal_weights, pool.mean),
        "kairosis": lambda settings: kairosis(settings, MEDIAN),
        "kairosis-mean": lambda settings: kairosis(settings, MEAN),
        "recent": lambda settings: VectorsByPlace(recent_weights, midpoint_median),
        "recent-mean": lambda settings: VectorsByPlace(recent_weights, pool.mean),
        "decay": lambda settings: VectorsByPlace(partial(decay_weights, p=settings.p), pool.median),
        "decay-mean": lambda settings: VectorsByPlace(partial(decay_weights, p=settings.p), pool.mean),
        "community": lambda settings: VectorCommunity(community),
        "half": lambda settings: Flat(cumulative),
        "kairosis-logodds": lambda settings: kairosis(settings, _log_odds(settings, pool)),
    }


_BINARY: _Makers = {
    **_for_numbers(_binary),
    "half": lambda settings: Half(),
    "kairosis-logodds": lambda settings: _binary(settings, _log_odds(settings, Pool())),
    "multi": MultiMethod,
    "adaptive": Adaptive,
}
_TABLE: dict[Kind, _Makers] = {
    "binary": _BINARY,
    "continuous": _for_numbers(_continuous),
    "choice": _for_vectors(ChoicePool(), community_choice, cumulative=False),
    "distribution": _for_vectors(DistributionPool(), DistributionPool().mean, cumulative=True),
}


def method_names(kind: Kind = "binary") -> list[str]:
    return list(_TABLE[kind])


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
    if choice not in _TABLE[kind]:
        raise InputError(
            f"{choice} does not take {kind} questions: use one of {', '.join(method_names(kind))}"
        )
    return _TABLE[kind][choice](settings)
