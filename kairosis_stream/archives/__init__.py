"""Archives of forecasts: reading the files that users have, simulating a crowd, and the download."""
