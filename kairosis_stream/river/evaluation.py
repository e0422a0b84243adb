"""River's progressive validation, set up for outcomes that arrive long after their forecasts."""

from contextlib import nullcontext
from typing import Any

from river import compose, evaluate, metrics

from kairosis_stream.errors import InputError
from kairosis_stream.river.dataset import ArchiveDataset


def progressive_val_score(
    dataset: ArchiveDataset, model: compose.Pipeline, metric: metrics.base.Metric, **options: Any
) -> metrics.base.Metric:
    """Score a pipeline that learns each forecast when it is made, and each outcome when it is known.

    This calls `river.evaluate.progressive_val_score`, with the dataset's `moment` and `delay` and any other
    `options`, inside `compose.learn_during_predict`. Without that context, river holds a forecast back from
    `KairosisFeatures` until its question has resolved.

    >>> from kairosis_stream import simulate
    >>> from kairosis_stream.river import Brier, KairosisClassifier, KairosisFeatures
    >>> dataset = ArchiveDataset(simulate(questions=3))
    >>> model = KairosisFeatures() | KairosisClassifier()
    >>> _ = progressive_val_score(dataset, model, Brier())
    >>> model[0].crowd.counts["used"] == dataset.n_samples
    True
    """
    if not isinstance(dataset, ArchiveDataset):
        raise InputError(f"dataset is a {type(dataset).__name__}: give an ArchiveDataset")
    if not isinstance(model, compose.Pipeline):
        raise InputError(
            f"model is a {type(model).__name__}: give a pipeline, such as KairosisFeatures() | KairosisClassifier()"
        )
    # Leaving river's context always switches it off, even inside a caller's own.
    with nullcontext() if model._LEARN_UNSUPERVISED_DURING_PREDICT else compose.learn_during_predict():
        return evaluate.progressive_val_score(
            dataset, model, metric, dataset.moment, dataset.delay, **options
        )
