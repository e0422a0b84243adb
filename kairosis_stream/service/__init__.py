"""`kairosis serve` and `kairosis publish`: events from Kafka in, estimates out, exactly once."""
