"""The consensus of one question, as a running statistic."""

from typing import Any

from msgspec import Struct
from river import stats

from kairosis_stream.core.checks import checked_number
from kairosis_stream.core.envelope import Format
from kairosis_stream.crowd.crowd import Crowd
from kairosis_stream.methods.table import MethodChoice
from kairosis_stream.river.state import chosen_settings, new_crowd

_FORMAT = Format(b"KAIRORMD", 1, "a saved KairosisMedian")
_QUESTION = "KairosisMedian"


class _State(Struct):
    default: float | None
    settings: list[str]
    crowd: bytes


class KairosisMedian(stats.base.Univariate[float]):
    """Running consensus of one question's probability forecasts.

    Parameters
    ----------
    method
        A method's name, or a method of your own.
    default
        What `get` returns while there is no forecast. Give 0.5 when `Agg` feeds a model, which cannot take None.
    settings
        Any fields of `Settings`, such as `p=0.05`.

    Examples
    --------
    >>> from river import feature_extraction
    >>> agg = feature_extraction.Agg(on="probability", by="question_id", how=KairosisMedian())
    >>> for probability in [0.2, 0.2, 0.2, 0.8, 0.8]:
    ...     agg.learn_one({"question_id": "rain", "probability": probability})
    >>> agg.transform_one({"question_id": "rain"})
    {'probability_kairosismedian_by_question_id': 0.8}
    """

    def __init__(
        self, method: MethodChoice = "kairosis", default: float | None = None, **settings: Any
    ) -> None:
        self.default = None if default is None else checked_number(default, "default")
        self._adopt(new_crowd(method, settings), list(settings))

    @property
    def name(self) -> str:
        # `Agg` names its feature after this, so two methods in one union must differ.
        method = self.method if isinstance(self.method, str) else getattr(self.method, "__name__", "own")
        return super().name if method == "kairosis" else f"{super().name}_{method}"

    def update(self, x: float, w: float | None = None, t: object = None) -> None:
        """Take a forecast, with its weight `w`. With times `t`, a late forecast is put in its place."""
        # Two people can say the same at the same time, so the id keeps either from counting as a repeat.
        number = None if t is None else len(self._crowd[_QUESTION]) if self._crowd else 0
        self._crowd.update({"question_id": _QUESTION, "probability": x, "weight": w, "time": t, "id": number})

    def get(self) -> float | None:
        estimate: Any = self._crowd[_QUESTION].estimate() if self._crowd else None
        return self.default if estimate is None else float(estimate)

    def __getstate__(self) -> tuple[bytes, MethodChoice]:
        return _FORMAT.pack(_State(self.default, list(self.settings), self._crowd.to_bytes())), self.method

    def __setstate__(self, saved: tuple[bytes, MethodChoice]) -> None:
        state = _FORMAT.unpack(saved[0], _State)
        self.default = state.default
        self._adopt(Crowd.from_bytes(state.crowd, saved[1]), state.settings)

    def _adopt(self, crowd: Crowd, settings: list[str]) -> None:
        self._crowd, self.method, self.settings = crowd, crowd.method, chosen_settings(crowd, settings)
