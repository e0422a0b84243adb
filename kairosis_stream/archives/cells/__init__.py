"""From a column of raw cells to an array of numbers, times, ids or lists."""
