"""Kairosis beyond unweighted probabilities: other kinds of forecast, forecast weights, and other centres."""
