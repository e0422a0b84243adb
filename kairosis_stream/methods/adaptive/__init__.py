"""The `adaptive` method: a robust consensus of standing forecasts, and a correction learned from outcomes."""
