"""The cost of `adaptive`, and the tables of docs/adaptive.md, which `pytest -s` prints."""

import time
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from kairosis_stream import Crowd, Settings, read_archive, run_backtest, simulate, train
from kairosis_stream.backtest import training
from kairosis_stream.backtest.checkpoints import checked_checkpoints
from kairosis_stream.backtest.estimates import estimates_at
from kairosis_stream.backtest.learning import learned_estimates
from kairosis_stream.methods.adaptive import signals, standing, weights
from kairosis_stream.methods.adaptive.calibration import COEFFICIENTS, Calibration
from kairosis_stream.methods.adaptive.method import Adaptive

# Each archive's folder, and how many percent below the community prediction's Brier score is the target.
ARCHIVES = {
    "Metaculus": ("metaculus/questions", 4),
    "Good Judgment Open": ("gjopen", 2),
    "Manifold": ("manifold", 0),
}


class Trial:
    """An archive's scored questions in order of opening, and each one's Brier score and log loss."""

    def __init__(self, archive, time_averaged=False):
        self.archive = archive
        questions = [q for q in archive if q.outcome is not None and len(q.values)]
        questions.sort(key=lambda q: q.times[0] if q.open_time is None else q.open_time)
        checkpoints = checked_checkpoints(None, time_averaged)
        self.stops = {q: stops for q in questions if len((stops := checkpoints.stops(q)).moments)}
        self.questions = list(self.stops)
        self.unscored = [question for question in questions if question not in self.stops]
        half = len(self.questions) // 2
        self.parts = {"all": slice(None), "earlier half": slice(half), "later half": slice(half, None)}
        self.community = self.of_method("community")
        self.adaptive = self.of_adaptive()

    def of_method(self, name):
        return self.losses(
            estimates_at(q, {name: name}, stops.moments, Settings())[name] for q, stops in self.stops.items()
        )

    def of_adaptive(self, calibration=None, delay_days=0, edit=lambda question: question):
        moments = [stops.moments for stops in self.stops.values()] + [[]] * len(self.unscored)
        questions = [edit(question) for question in self.questions + self.unscored]
        estimates = learned_estimates(questions, moments, Settings(calibration=calibration), delay_days)
        return self.losses(estimates[: len(self.questions)])

    def losses(self, estimates):
        losses = []
        for (question, stops), own in zip(self.stops.items(), estimates, strict=True):
            miss = np.abs(own - question.outcome)
            both = (miss**2, -np.log(np.clip(1 - miss, 0.001, 0.999)))
            losses.append(np.average(both, axis=1, weights=stops.weights))
        return np.array(losses)


def percent(losses, benchmark):
    """The mean paired difference and half its 95% interval, in percent of the benchmark's mean."""
    differences = 100 * (losses - benchmark) / benchmark.mean()
    return differences.mean(), stats.t.ppf(0.975, len(differences) - 1) * stats.sem(differences)


def cell(*arguments):
    return "{:+.1f} ± {:.1f}".format(*percent(*arguments)).replace("-", "−")


def print_table(header, rows):
    print("\n")
    for row in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(map(str, row)), "|")


@pytest.fixture(scope="module")
def trials(data):
    return {name: Trial(read_archive(data / folder)) for name, (folder, _) in ARCHIVES.items()}


@pytest.mark.accuracy
def test_accuracy(trials, figure):
    rows = []
    for name, trial in trials.items():
        losses = trial.adaptive
        reported = run_backtest(trial.archive, methods=["adaptive", "community"]).to_dict()["methods"]
        for method, own in (("adaptive", losses), ("community", trial.community)):
            assert own.mean(axis=0) == pytest.approx([reported[method]["brier"], reported[method]["log"]])
        for label, part in trial.parts.items():
            ours, theirs = losses[part].T, trial.community[part].T
            scores = [
                (f"{b.mean():.4f}", f"{a.mean():.4f}", cell(a, b)) for a, b in zip(ours, theirs, strict=True)
            ]
            rows.append((f"{name}, {label}", len(ours[0]), *scores[0], *scores[1]))
        for column, (score, target) in enumerate((("Brier score", ARCHIVES[name][1]), ("log loss", 0))):
            gain = -percent(losses[:, column], trial.community[:, column])[0]
            figure(f"`adaptive`'s {score} below `community`'s, {name}", gain, "%", at_least=target)
    scores = ("`community`", "`adaptive`", "Difference, %")
    print_table(("Archive", "Questions", *(f"{a} {b}" for a in ("Brier:", "Log:") for b in scores)), rows)


def without_ids(question):
    return replace(question, forecaster_ids=None)


@pytest.mark.accuracy
def test_other_conditions(trials):
    def against_community(trial, losses, part="all"):
        return cell(losses[trial.parts[part], 0], trial.community[trial.parts[part], 0])

    def over_time(trial):
        averaged = Trial(trial.archive, time_averaged=True)
        return against_community(averaged, averaged.adaptive)

    conditions = {
        "Outcomes delayed by 180 days": lambda t: against_community(t, t.of_adaptive(delay_days=180)),
        "The same, later half": lambda t: against_community(t, t.of_adaptive(delay_days=180), "later half"),
        "The same, log loss on all questions": lambda t: cell(
            t.of_adaptive(delay_days=180)[:, 1], t.community[:, 1]
        ),
        "Cold, never learning": lambda t: against_community(t, t.of_adaptive(Calibration())),
        "Cold, later half": lambda t: against_community(t, t.of_adaptive(Calibration()), "later half"),
        "Forecaster ids hidden from `adaptive`": lambda t: against_community(
            t, t.of_adaptive(edit=without_ids)
        ),
        "Averaged over time": over_time,
    }
    for method in ("kairosis", "decay", "recent"):
        conditions[f"Against `{method}`"] = lambda t, m=method: cell(t.adaptive[:, 0], t.of_method(m)[:, 0])
    conditions["Against the latest forecast"] = lambda t: cell(
        t.adaptive[:, 0], t.losses(q.values[stops.counts - 1] for q, stops in t.stops.items())[:, 0]
    )
    calibrations = {name: train(trial.archive) for name, trial in trials.items()}
    for name, calibration in calibrations.items():
        conditions[f"A fixed file from {name}"] = lambda t, c=calibration, own=trials[name]: (
            "" if t is own else against_community(t, t.of_adaptive(c))
        )
    print_table(
        ("Condition", *trials), [(label, *map(f, trials.values())) for label, f in conditions.items()]
    )
    print_table(
        ("Trained on", *COEFFICIENTS),
        [(name, *(f"{value:.2f}" for value in c._coefficients())) for name, c in calibrations.items()],
    )
    manifold = trials["Manifold"]
    assert (manifold.of_adaptive(delay_days=180) == manifold.adaptive).all(), "it has resolution times"


def signals_without(*parts):
    """`Adaptive.signals`, with some factors of the weights left out."""

    def reduced(method, now):
        places = standing.window(method._rows, method._length, now)
        if not len(places):
            return (np.nan,) * 3
        rows = method._rows[places]
        own = np.ones(len(rows)) if "change" in parts else weights.change_weights(rows["value"].copy())
        if "recency" not in parts:
            weights.favour_recent(own)
        if "turns" not in parts:
            own *= rows["turns"]
        if "cap" not in parts:
            weights.cap_shares(own)
        return signals.weighted_signals(method._rows, places, own, now)

    return reduced


@pytest.mark.accuracy
def test_ablation(trials, monkeypatch):
    whole = {name: trial.adaptive[:, 0] for name, trial in trials.items()}

    def row(label, owner, attribute, value):
        with monkeypatch.context() as patch:
            patch.setattr(owner, attribute, value)
            reduced = {name: trial.of_adaptive()[:, 0] for name, trial in trials.items()}
        return label, *(
            cell(reduced[name][trial.parts[part]], whole[name][trial.parts[part]])
            for name, trial in trials.items()
            for part in ("all", "later half")
        )

    assert set(row("Nothing", Adaptive, "signals", signals_without())[1:]) == {"+0.0 ± 0.0"}
    factors = {
        "Change-point weights": ["change"],
        "Recency weights": ["recency"],
        "Both of those": ["change", "recency"],
        "Turns": ["turns"],
        "The cap on shares": ["cap"],
    }
    rows = [row(label, Adaptive, "signals", signals_without(*parts)) for label, parts in factors.items()]
    for index, name in enumerate(COEFFICIENTS):
        spreads = np.where(np.arange(3) == index, 1e-9, training.PRIOR_SPREAD)
        rows.append(row(f"Learning `{name}`", training, "PRIOR_SPREAD", spreads))
    print_table(("Left out", *(label for name in trials for label in (name, "later half"))), rows)


def one_by_one(crowd, events):
    for event in events:
        crowd.update(event)


STREAMS = {
    "the Metaculus archive": lambda data: read_archive(data / "metaculus/questions"),
    "100,000 forecasts by 100 forecasters": lambda data: simulate(questions=1, forecasts=100_000),
    "100,000 forecasts by 50,000 forecasters": lambda data: simulate(1, 100_000, forecasters=50_000),
}


@pytest.mark.parametrize("feed", [one_by_one, Crowd.update_many], ids=["update", "update_many"])
@pytest.mark.parametrize("stream", STREAMS)
def test_cost(data, figure, stream, feed):
    events = STREAMS[stream](data).events()

    def seconds(method, events):
        crowd, start = Crowd(method), time.process_time()
        feed(crowd, events)
        spent = time.process_time() - start
        assert crowd.counts["used"] == len(events)
        return spent

    # Taking turns, and the least of three, leave out the compiling and most of the machine's noise.
    ours, theirs = np.min([[seconds(m, events) for m in ("adaptive", "kairosis")] for _ in range(3)], axis=0)
    how = "update" if feed is one_by_one else "update_many"
    figure(f"`adaptive`'s cost over `kairosis`'s, `Crowd.{how}`, {stream}", ours / theirs, "x", at_most=5)
