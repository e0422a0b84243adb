"""What the tables say about each question: its title, outcome, options, range and times."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from kairosis_stream.archives.cells.lists import parse_labels
from kairosis_stream.archives.cells.text import MISSING_WORDS, distinct, filled, spread
from kairosis_stream.archives.columns import (
    KINDS,
    NEVER,
    NO_TIME,
    Bools,
    Objects,
    first_rows,
    objects,
    standing,
)
from kairosis_stream.archives.moments import times_of
from kairosis_stream.archives.outcomes import Written, canonical, interpret, status_of
from kairosis_stream.archives.sheet import Sheet
from kairosis_stream.archives.values import thousands_of
from kairosis_stream.core.checks import Floats, Ints
from kairosis_stream.errors import InputError

_SCALE = ("range_min", "range_max", "zero_point", "range_points")
_TEXTS = ("title", "status", "kind", "options", *_SCALE)
_TIMES = ("open_time", "close_time", "scheduled_close_time", "resolve_time")
# These may change while a question runs, and the first stands.
_EDITABLE = ("title", "status")


class Facts:
    """One element a question. What is added later takes the place of what was added before."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.texts: dict[str, Objects] = {name: np.full(size, None) for name in (*_TEXTS, "outcome")}
        self.times: dict[str, Ints] = {name: np.full(size, NO_TIME) for name in _TIMES}
        # Each outcome's sheet and row, for its reading and for messages.
        self._sheets: list[Sheet] = []
        self._outcome_sheets, self._outcome_rows = np.full(size, -1), np.zeros(size, dtype=np.int64)
        self._placed = np.zeros(size, dtype=bool)

    def add(self, sheet: Sheet, questions: Ints, resolutions: Bools | None = None) -> None:
        """Take a sheet whose row i is about question `questions[i]`, and may be a resolution event."""
        live = ~sheet.refused
        for name in filter(sheet.cells.__contains__, _TEXTS):
            self._add_texts(sheet, name, questions, live & filled(sheet.cells[name]))
        for name in filter(sheet.cells.__contains__, _TIMES):
            times = times_of(sheet, name, sheet.ignore)
            rows = _agreed(sheet, name, questions, times, live & (times != NO_TIME) & (times != NEVER))
            self.times[name][questions[rows]] = times[rows]
        if "outcome" in sheet.cells:
            self._add_outcomes(
                sheet, questions, live if resolutions is None else live & ~resolutions, resolutions
            )

    def options(self) -> Objects:
        labels = {text: text and parse_labels(text) for text in set(self.texts["options"].tolist())}
        return objects([labels[text] or None for text in self.texts["options"].tolist()])

    def outcomes(
        self, kinds: NDArray[np.int8], widths: Ints, options: Objects, needed: Bools
    ) -> tuple[Objects, Floats]:
        """Each question's status and outcome. One that cannot be read is a fault only where it is `needed`."""
        statuses, outcomes = objects(["unresolved"] * self.size), np.full(self.size, np.nan)
        remedies = objects([""] * self.size)
        given = np.flatnonzero(self._outcome_sheets >= 0)
        written, groups = self._written(given, kinds, widths, options)
        readings = [_reading(one) for one in written]
        for column, values in zip((statuses, outcomes, remedies), zip(*readings, strict=True), strict=False):
            column[given] = objects(values)[groups]
        faulty = np.flatnonzero(needed & (remedies != ""))
        for source, remedy in dict.fromkeys(zip(self._outcome_sheets[faulty], remedies[faulty], strict=True)):
            which = faulty[(self._outcome_sheets[faulty] == source) & (remedies[faulty] == remedy)]
            sheet = self._sheets[source]
            sheet.ignore(np.isin(np.arange(len(sheet)), self._outcome_rows[which]), "outcome", remedy)
        for word in set(self.texts["status"].tolist()) - {None}:
            if (status := status_of(word)) not in (None, "unresolved"):
                which = self.texts["status"] == word
                statuses[which], outcomes[which] = status, np.nan
        return statuses, outcomes

    def _add_texts(self, sheet: Sheet, name: str, questions: Ints, given: Bools) -> Ints:
        codes, texts = distinct(sheet.cells[name])
        rows = first_rows(questions, given)
        differing = given & (codes != standing(questions, codes, rows))
        if name not in _EDITABLE and differing.any():
            meanings = np.unique([*map(canonical, texts.to_pylist()), ""], return_inverse=True)[1]
            _agreed(sheet, name, questions, meanings[codes], given)
        self.texts[name][questions[rows]] = spread(codes[rows], texts)
        return rows

    def _add_outcomes(self, sheet: Sheet, questions: Ints, rows: Bools, resolutions: Bools | None) -> None:
        codes, texts = distinct(sheet.cells["outcome"])
        # A word such as None may be an option's label, so it counts where its question has nothing else.
        said = np.array([*(status_of(text) != "unresolved" for text in texts.to_pylist()), False])[codes]
        before = self.texts["outcome"].copy()
        words = np.array([*(text in MISSING_WORDS for text in texts.to_pylist()), False])[codes]
        unsaid = rows & words & np.equal(before, None)[questions]  # type: ignore[call-overload]
        self._sheets.append(sheet)
        for given in (unsaid, rows & said):
            self._place(
                questions, self._add_texts(sheet, "outcome", questions, given), sheet.traits.placed_outcomes
            )
        if resolutions is not None and resolutions.any():
            firsts = self._add_texts(sheet, "outcome", questions, resolutions & said)
            self._place(
                questions, np.union1d(firsts, annulled := first_rows(questions, resolutions & ~said)), True
            )
            self.texts["outcome"][questions[annulled]] = "annulled"
        changed = [
            i
            for i in np.flatnonzero(np.not_equal(before, None) & (before != self.texts["outcome"]))  # type: ignore[call-overload]
            if canonical(before[i]) not in ("unresolved", canonical(self.texts["outcome"][i]))
        ]
        if changed:
            sheet.reading.note(
                f"{len(changed):,} of the outcomes are given twice and differ, and the questions file stands: "
                f"{sheet.describe(self._outcome_rows[changed[0]], 'outcome')}."
            )

    def _place(self, questions: Ints, rows: Ints, placed: bool) -> None:
        self._outcome_sheets[questions[rows]] = len(self._sheets) - 1
        self._outcome_rows[questions[rows]] = rows
        self._placed[questions[rows]] = placed

    def _written(
        self, given: Ints, kinds: NDArray[np.int8], widths: Ints, options: Objects
    ) -> tuple[list[Written], Ints]:
        """The different ways in which these questions' outcomes are written, and each question's among them."""
        numeric = np.isin(kinds, [KINDS.index("continuous"), KINDS.index("distribution")])
        marks = []
        for source, sheet in enumerate(self._sheets):
            rows = self._outcome_rows[numeric & (self._outcome_sheets == source)]
            marks.append(
                thousands_of(sheet, "outcome", np.isin(np.arange(len(sheet)), rows)) if len(rows) else ""
            )
        columns = (
            self.texts["outcome"],
            objects(KINDS)[kinds],
            widths,
            self._placed,
            objects([*marks, ""])[self._outcome_sheets],
            options,
            *(self.texts[name] for name in _SCALE),
        )
        groups = np.zeros(len(given), dtype=np.int64)
        for column in columns:
            codes, different = pd.factorize(column[given])
            if len(different):
                groups = pd.factorize(groups * (len(different) + 1) + codes + 1)[0]
        firsts = given[first_rows(groups, np.ones(len(given), dtype=bool))]
        return list(map(Written, *(column[firsts].tolist() for column in columns))), groups


def _reading(written: Written) -> tuple[str, float, str]:
    """The status, the outcome, and the remedy if it cannot be read."""
    try:
        return (*interpret(written), "")
    except InputError as error:
        return "unresolved", np.nan, str(error)


def _agreed(sheet: Sheet, name: str, questions: Ints, values: Ints, given: Bools) -> Ints:
    """Each question's first row that gives this field. A later row must say the same."""
    firsts = first_rows(questions, given)
    remedy = f"an earlier row gives this question another {name}: give it one"
    sheet.ignore(given & (values != standing(questions, values, firsts)), name, remedy)
    return firsts
