"""What became of every row."""

from dataclasses import dataclass

_RARE = {
    "other_events": "withdrawals, closes and resolutions",
    "option_rows": "further option rows of a forecast",
    "aggregate_rows": "aggregate rows",
    "bot_rows": "left out as bots' forecasts",
}


@dataclass(frozen=True, slots=True)
class Counts:
    """`rows` is the sum of the other counts, and `used` is the number of forecasts that count."""

    rows: int = 0
    used: int = 0
    repeated: int = 0
    after_close: int = 0
    refused: int = 0
    other_events: int = 0
    option_rows: int = 0
    aggregate_rows: int = 0
    bot_rows: int = 0

    def summary(self) -> str:
        """One line for a person.

        >>> Counts(rows=1200, used=1199, repeated=1).summary()
        '1,200 rows: 1,199 used, 1 repeated, 0 after the close, 0 refused'
        """
        rare = "".join(f", {n:,} {words}" for name, words in _RARE.items() if (n := getattr(self, name)))
        return (
            f"{self.rows:,} row{'s' * (self.rows != 1)}: {self.used:,} used, {self.repeated:,} repeated, "
            f"{self.after_close:,} after the close, {self.refused:,} refused{rare}"
        )
