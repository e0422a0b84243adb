"""Replay, scores, comparison, the sweep, and the published procedure."""
