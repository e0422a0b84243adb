"""The one interface that every method has."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from kairosis_stream.core.posterior import Posterior
from kairosis_stream.events.types import Forecast, Value, Withdrawal


class Method(ABC):
    """One question's running estimate. A method of your own needs `update` and `estimate` only.

    It sees each counted forecast once, in time order. Its answers must depend on those forecasts alone, and
    not on how they were cut into calls or on when it was asked.

    >>> class Latest(Method):
    ...     value = None
    ...     def update(self, forecast): self.value = forecast.value
    ...     def estimate(self, now): return self.value
    >>> from kairosis_stream import Crowd
    >>> Crowd(Latest).update({"question_id": "q", "probability": 0.3}).estimate
    0.3
    """

    __slots__ = ()

    @abstractmethod
    def update(self, forecast: Forecast) -> None:
        """Take the next forecast. To refuse it, raise `InputError` before changing anything."""

    @abstractmethod
    def estimate(self, now: int | None) -> Value | None:
        """The estimate at `now`, in nanoseconds since 1970, which is never before the latest forecast."""

    def withdraw(self, withdrawal: Withdrawal) -> None:  # noqa: B027
        """Take a withdrawal. Methods that weigh forecasts, not forecasters, ignore it."""

    def update_many(self, forecasts: Sequence[Forecast]) -> None:
        """Take many forecasts, when the estimates in between are not needed."""
        for forecast in forecasts:
            self.update(forecast)

    def trace(self, forecasts: Sequence[Forecast]) -> list[Value | None]:
        """Take many forecasts, and give the estimate after each."""
        estimates = []
        for forecast in forecasts:
            self.update(forecast)
            estimates.append(self.estimate(forecast.time))
        return estimates

    def insert(self, position: int, forecast: Forecast) -> bool:
        """Take a late forecast that `position` others precede, or return False to be rebuilt instead."""
        return False

    def insert_withdrawal(self, withdrawal: Withdrawal) -> bool:
        """Take a withdrawal that is timed before the latest event, or return False to be rebuilt instead."""
        return ignores_withdrawals(self)

    def posterior(self) -> Posterior | None:
        """The posterior over the latest change, for a method that has one."""
        return None

    def verify(self, forecasts: Sequence[Forecast], now: int | None) -> str | None:
        """Compare with a from-scratch computation on all `forecasts` so far, and describe any difference.

        Raises `NotImplementedError` for a method that has no separate batch form.
        """
        raise NotImplementedError


def ignores_withdrawals(method: Method) -> bool:
    return type(method).withdraw is Method.withdraw
