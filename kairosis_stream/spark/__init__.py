"""Estimates and per-question scores for a Spark DataFrame, by the same code as a local run."""

from kairosis_stream.errors import require_extra

require_extra("spark", "pyspark")

from kairosis_stream.spark.functions import aggregate, question_scores  # noqa: E402

__all__ = ["aggregate", "question_scores"]
