"""The keyed state of many questions: order, repeats, closing and snapshots."""
