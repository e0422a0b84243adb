"""The methods that a backtest compares, by the names under which it reports them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from kairosis_stream.errors import InputError, shown
from kairosis_stream.events.types import Kind
from kairosis_stream.methods.table import MethodChoice, check_method, method_names

Methods = MethodChoice | Iterable[MethodChoice] | Mapping[str, MethodChoice]
# The paper's skill scores are relative to this method, so it runs even when it is not reported.
SKILL_REFERENCE = "median"
# It learns from other questions' outcomes, unless the settings hold a calibration.
LEARNER = "adaptive"
# Its cost grows with the square of a question's length, so it runs only on request.
_NOT_BY_DEFAULT = "multi"


@dataclass(frozen=True)
class Column:
    """A column of the archive that holds the aggregate as it stood at each row."""

    name: str


Entrant = MethodChoice | Column
Entrants = dict[str, Entrant]


def default_methods(kind: Kind = "binary") -> list[str]:
    return [name for name in method_names(kind) if name != _NOT_BY_DEFAULT]


def checked_entrants(methods: Methods | None, columns: str | Iterable[str] = ()) -> Entrants:
    columns = [columns] if isinstance(columns, str) else columns
    entrants: Entrants = {}
    named: list[tuple[str, Entrant]] = [*_named(default_methods() if methods is None else methods)]
    for name, entrant in named + [(_own(column), Column(column)) for column in columns]:
        if entrants.get(name, entrant) != entrant or (name in method_names() and entrant != name):
            remedy = "rename the column" if isinstance(entrant, Column) else "pass methods={'a name': method}"
            raise InputError(f"the name {shown(name)} is taken by another method: {remedy}")
        entrants[name] = entrant
    if not entrants:
        raise InputError("there are no methods to score: name at least one")
    return entrants


def column_names(entrants: Entrants) -> list[str]:
    return [entrant.name for entrant in entrants.values() if isinstance(entrant, Column)]


def with_benchmark(entrants: Entrants, benchmark: str | None) -> tuple[Entrants, str]:
    """The benchmark is the one asked for, or else the user's column, the median, or the first method."""
    if benchmark is None:
        columns = (name for name, entrant in entrants.items() if isinstance(entrant, Column))
        candidates = (*columns, SKILL_REFERENCE, *entrants)
        return entrants, next(name for name in candidates if name in entrants)
    known = list(dict.fromkeys([*entrants, *method_names()]))
    if benchmark not in known:
        raise InputError(f"the benchmark is {shown(benchmark)}: give one of {', '.join(known)}")
    return (entrants if benchmark in entrants else {benchmark: benchmark, **entrants}), benchmark


def for_kind(entrants: Entrants, kind: Kind) -> Entrants:
    """Those that take this kind of question."""
    names = method_names(kind)
    return {
        name: entrant
        for name, entrant in entrants.items()
        if not isinstance(entrant, str) or entrant in names
    }


def _named(methods: Methods) -> list[tuple[str, MethodChoice]]:
    if isinstance(methods, Mapping):
        named = [(str(name), choice) for name, choice in methods.items()]
    else:
        choices = [methods] if isinstance(methods, str) or not isinstance(methods, Iterable) else methods
        named = [(_name_of(choice), choice) for choice in choices]
    for _, choice in named:
        check_method(choice)
    return named


def _name_of(choice: MethodChoice) -> str:
    if isinstance(choice, str):
        return choice
    return _own(getattr(choice, "__name__", type(choice).__name__))


def _own(name: str) -> str:
    """A user's column or function may well be called `community` or `median`."""
    return f"own {name}" if name in method_names() else name
