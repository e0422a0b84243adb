"""Would another method beat the aggregate that we publish today?

This uses a simulated crowd. For a real answer, pass the path of your own archive.
"""

import numpy as np

from kairosis_stream import run_backtest, run_sweep, simulate


def ours(values):
    """The mean of the latest 100 forecasts."""
    return np.mean(values[-100:])


archive = simulate(questions=200, forecasts=200)

result = run_backtest(archive, methods=[ours, "median", "kairosis", "community"], benchmark="ours")
table = result.to_frame().query("score == 'brier'")
print(
    table[["method", "mean", "difference", "difference_low", "difference_high"]]
    .round(4)
    .to_string(index=False)
)
print(result.verdict)

print("\nThe questions where kairosis gains most:")
brier = result.question_scores().pivot(index="question_id", columns="method", values="brier")
print((brier["ours"] - brier["kairosis"]).nlargest(3).round(3).to_string())

print("\nWould tuning p and lambda help?")
print(run_sweep(archive, inverse_p=[3, 10, 30, 100], lam=[0.1, 0.2, 1, 5]).verdict)
