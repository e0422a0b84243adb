"""Score two river pipelines on a simulated crowd, with outcomes held back until they are known, and watch for drift."""

from river import linear_model, optim, preprocessing

from kairosis_stream import simulate
from kairosis_stream.river import (
    ArchiveDataset,
    Brier,
    KairosisClassifier,
    KairosisDrift,
    KairosisFeatures,
    progressive_val_score,
)

archive = simulate(questions=100, forecasts=100)
dataset = ArchiveDataset(archive)

regression = linear_model.LogisticRegression(optim.SGD(0.001), intercept_lr=0.001)
for model in (
    KairosisFeatures() | KairosisClassifier(),
    KairosisFeatures() | preprocessing.StandardScaler() | regression,
):
    print(f"{model}\n    {progressive_val_score(dataset, model, Brier())}")

question, detector = archive["q1"], KairosisDrift()
print(f"The crowd of {question.id} changes its mind after forecasts {question.changes}")
for count, probability in enumerate(question.values, 1):
    detector.update(probability)
    if detector.drift_detected:
        print(f"    at forecast {count}: from {detector.change.before:.2f} to {detector.change.after:.2f}")
