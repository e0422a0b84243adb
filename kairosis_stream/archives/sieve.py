"""The rules of a question's history, applied to whole columns: one kind, times for all or none, and repeats.

`Crowd` applies the same rules one event at a time.
"""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from kairosis_stream.archives.cells.text import each
from kairosis_stream.archives.columns import KINDS, NO_TIME, Bools, Objects, first_rows, standing
from kairosis_stream.archives.outcomes import canonical, declared_kinds
from kairosis_stream.archives.rows import FORECAST, RESOLUTION, WITHDRAWAL, Rows
from kairosis_stream.archives.sorting import sort_rows
from kairosis_stream.core.checks import Ints
from kairosis_stream.events.types import FIELD_OF_KIND

_CHOICE = KINDS.index("choice")


def refuse_mixed_times(rows: Rows, size: int) -> Bools:
    """Which questions are timed. Their forecasts decide, where they have any."""
    questions, timed_rows, forecasts = rows.questions.codes, rows.times != NO_TIME, rows.of_type(FORECAST)
    has_forecasts, timed = np.zeros(size, dtype=bool), np.zeros(size, dtype=bool)
    if timed_rows.all():
        timed[: len(rows.questions.texts)] = True
        return timed
    has_forecasts[questions[forecasts]] = True
    timed[questions[timed_rows & ~rows.sheet.refused & (forecasts | ~has_forecasts[questions])]] = True
    remedy = "give a time to all of a question's rows, or to none"
    rows.sheet.refuse(timed_rows != timed[questions], "time", remedy)
    return timed


def refuse_other_shapes(rows: Rows, declared: Objects, options: Objects) -> tuple[NDArray[np.int8], Ints]:
    """Each question's kind and width, which its declared type and options, and then its first forecast, fix."""
    questions, values = rows.questions.codes, rows.values
    allowed = {word: declared_kinds(word or "") for word in set(declared.tolist())}
    counts = np.array([len(labels or ()) for labels in options.tolist()], dtype=np.int64)
    for word, kinds in allowed.items():
        if kinds:
            wrong = (
                ~np.isin(values.kinds, [KINDS.index(kind) for kind in kinds]) & (declared == word)[questions]
            )
            remedy = f"the question is {word}: give it a {FIELD_OF_KIND[kinds[0]]}, naming its column with --column"
            _refuse_forecasts(rows, wrong, remedy)
    if counts.any():
        wrong = (values.kinds == _CHOICE) & (counts[questions] > 0) & (values.widths != counts[questions])
        _refuse_forecasts(rows, wrong, "give one probability for each of the question's options")
    firsts = first_rows(questions, rows.of_type(FORECAST))
    if values.kinds.any():
        shapes = values.widths * len(KINDS) + values.kinds
        wrong = shapes != standing(questions, shapes, firsts)
        _refuse_forecasts(rows, wrong, "give all of a question's forecasts the kind and length of its first")

    usual = np.bincount(values.kinds[firsts], minlength=1).argmax()
    found = np.where(counts > 2, _CHOICE, usual).astype(np.int8)
    for word, kinds in allowed.items():
        if kinds and KINDS[usual] not in kinds:
            found[declared == word] = KINDS.index(kinds[0])
    widths = np.where(found == _CHOICE, counts, 0)
    found[questions[firsts]], widths[questions[firsts]] = values.kinds[firsts], values.widths[firsts]
    return found, widths


def refuse_second_outcomes(rows: Rows) -> None:
    resolutions = rows.of_type(RESOLUTION)
    if resolutions.any():
        words = each(rows.sheet.cells["outcome"].filter(resolutions), canonical, "annulled")
        outcomes = np.zeros(len(resolutions), dtype=np.int64)
        outcomes[resolutions] = pd.factorize(
            np.where(np.isin(words, ["unresolved", "ambiguous"]), "annulled", words)
        )[0]
        first = standing(rows.questions.codes, outcomes, first_rows(rows.questions.codes, resolutions))
        remedy = "an earlier row resolves this question otherwise, and stands: resolve a question once"
        rows.sheet.refuse(resolutions & (outcomes != first), "outcome", remedy)


def without_repeats(rows: Rows) -> tuple[Ints, int]:
    """The good rows by question and time, equal times in the order of reading, and the number of repeats."""
    repeats = _repeats_by_id(rows)
    order, tied = sort_rows(rows.questions.codes, rows.times, ~rows.sheet.refused & ~repeats)
    repeats[_repeats_by_content(rows, order[tied])] = True
    return order[~repeats[order]] if repeats.any() else order, int(repeats.sum())


def _refuse_forecasts(rows: Rows, wrong: Bools, remedy: str) -> None:
    wrong = wrong & rows.of_type(FORECAST)
    if wrong.any():
        rows.sheet.refuse(wrong, FIELD_OF_KIND[KINDS[rows.values.kinds[wrong.argmax()]]], remedy)


def _repeats_by_id(rows: Rows) -> Bools:
    repeats = np.zeros(len(rows.times), dtype=bool)
    named = np.flatnonzero((rows.ids.codes >= 0) & (rows.types <= WITHDRAWAL) & ~rows.sheet.refused)
    if np.bincount(rows.ids.codes[named], minlength=1).max() < 2:
        return repeats
    keys = pd.Series(rows.questions.codes[named] * len(rows.ids.texts) + rows.ids.codes[named])
    shared = keys.duplicated(keep=False).to_numpy()
    named, groups = named[shared], pd.factorize(keys[shared])[0]
    firsts = first_rows(groups, np.ones(len(named), dtype=bool))
    content = _content(rows, named)
    content += [column[named] for column in (rows.end_times, rows.weights) if column is not None]
    reused = repeats.copy()
    reused[named] = np.any([column != column[firsts][groups] for column in content], axis=0)
    remedy = (
        "an earlier row of this question has that id and other content, and stands: "
        "give each event its own id, or leave this column out with --column id="
    )
    rows.sheet.refuse(reused, "id", remedy)
    repeats[named] = True
    repeats[named[firsts]] = False
    return repeats & ~reused


def _repeats_by_content(rows: Rows, suspects: Ints) -> Ints:
    """The `suspects` are the rows that share their question and time with another, in order."""
    nameless = (rows.ids.codes[suspects] < 0) & (rows.times[suspects] != NO_TIME)
    suspects = suspects[nameless | (rows.types[suspects] > WITHDRAWAL)]
    content = pd.DataFrame(dict(enumerate([rows.questions.codes[suspects], *_content(rows, suspects)])))
    repeats: Ints = suspects[content.duplicated().to_numpy()]
    return repeats


def _content(rows: Rows, which: Ints) -> list[NDArray[np.generic]]:
    types = rows.types[which]
    forecasters = np.where(types <= WITHDRAWAL, rows.forecasters.codes[which], -1)
    return [types, rows.times[which], forecasters, rows.values.codes(which)]
