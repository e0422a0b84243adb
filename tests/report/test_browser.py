"""The page in headless Chromium. `visit` fails a test on any console message, dialog or request."""

import re
from urllib.parse import quote

import numpy as np
import pytest
from playwright.sync_api import expect

from kairosis_stream import batch
from kairosis_stream.report import write_report
from tests.report.pages import ODD_ID, SCRIPT, forecasts, rows

expect.set_options(timeout=30_000)


def show(page, question_id):
    page.evaluate("hash => { location.hash = hash }", f"question={quote(question_id, safe='')}")
    expect(page.locator("#facts li").first).to_have_text(question_id)


def listed(page):
    return page.locator("#rows a").all_text_contents()


def drawn_weights(page):
    """The heights of the drawn steps, on the scale of the chart's own grid lines."""
    zero, *_, one = (
        float(re.search(r" ([\d.]+)H", line.get_attribute("d"))[1])
        for line in page.locator("#weights .grid").all()
    )
    heights = re.findall(r"[ V]([\d.]+)", page.locator("#weights .weights").get_attribute("d"))
    return (zero - np.array(heights, float)) / (zero - one)


def overflows(page):
    return page.evaluate("document.documentElement.scrollWidth > innerWidth")


def test_a_reader_searches_sorts_and_turns_pages(visit, awkward_page):
    page = visit(awkward_page)
    expect(page.locator("#range")).to_have_text("1–10 of 13")
    page.click("#next")
    assert len(listed(page)) == 3
    expect(page.locator("#next")).to_be_disabled()

    page.click("#forecasts-name")
    assert listed(page)[0] == "huge"
    page.click("#forecasts-name")
    assert listed(page)[:2] == ["empty", "single"]
    expect(page.locator("th[aria-sort=ascending]")).to_have_text("Forecasts")

    page.click("#outcome-name")
    low, high, *words = page.locator("#rows [data-column=outcome]").all_text_contents()
    assert float(low) <= float(high)
    assert words == sorted(words)

    page.click("#gap-name")
    widest = max(rows(awkward_page).values(), key=lambda row: row["gaps"][1][0] or 0)
    assert listed(page)[0] == (widest["title"] or widest["id"])

    page.fill("#search", "REOPEN cafe")
    assert listed(page) == ["Will the café reopen?"]
    expect(page.locator("#rows [data-column=first]")).to_have_text("0.900")
    expect(page.locator("#rows [data-column=second]")).to_have_text("0.100")
    page.select_option("#second", "recent")
    expect(page.locator("#rows [data-column=second]")).to_have_text("0.900")
    page.fill("#search", "(.*")
    expect(page.locator("#range")).to_have_text("No question matches.")


def test_the_reader_picks_a_moment_by_mouse_or_keyboard(visit, awkward_page, awkward):
    page, values = visit(awkward_page, "#question=steady"), awkward["shift"].values
    page.get_by_text("Will the café reopen?").press("Enter")
    expect(page.locator("#title")).to_be_focused()
    expect(page.locator("#moment-words")).to_have_text("19 Feb 2025, 00:00 UTC: forecast 50 of 50")
    assert page.locator("#forecasts .dot").count() == 50
    assert page.locator("#forecasts .outcome").count() == page.locator("#forecasts .flag").count() == 1
    assert "After forecast 30 (31 Jan 2025): from 0.10 to 0.90" in page.text_content("#changes")

    page.locator("#forecasts .dot").nth(33).click(force=True)
    expect(page.locator("#moment-words")).to_contain_text("forecast 34 of 50")
    assert drawn_weights(page) == pytest.approx(batch(values[:34]).weights(), abs=0.003)

    page.press("#moment", "ArrowLeft")
    assert drawn_weights(page) == pytest.approx(batch(values[:33]).weights(), abs=0.003)
    page.press("#moment", "Home")
    expect(page.locator("#moment")).to_have_attribute("aria-valuetext", re.compile("forecast 1 of 50"))
    expect(page.locator("#legend b").first).to_have_text("0.100")
    page.fill("#moment", "1000")
    expect(page.locator("#legend b").first).to_have_text("0.900")

    page.get_by_role("checkbox", name="median").uncheck()
    assert page.locator("#forecasts .line").count() == 5
    page.go_back()
    expect(page.locator("#title")).to_have_text("steady")


def test_titles_and_ids_stay_text(visit, awkward_page):
    page = visit(awkward_page)
    page.locator("#rows a", has_text="alert(1)").click()
    expect(page.locator("#title")).to_have_text(SCRIPT)
    page.reload()
    expect(page.locator("#facts li").first).to_have_text(ODD_ID)
    assert page.text_content("h1") == SCRIPT
    assert page.locator("img").count() == 0
    assert page.locator("script").count() == 3


@pytest.mark.parametrize("width", [1280, 360])
def test_every_question_is_drawn_within_the_window(visit, awkward_page, awkward, width):
    page = visit(awkward_page, width=width)
    for question in awkward:
        show(page, question.id)
        assert page.is_visible("#pictures") == bool(len(question.values))
        assert not re.search("NaN|undefined|Infinity|null", page.inner_html("#question")), question.id
        assert not overflows(page), question.id
    assert page.locator(".calibration svg").count() == 3


def test_each_kind_of_question_has_its_own_view(visit, awkward_page, awkward):
    page = visit(awkward_page)
    for question_id, words in (
        ("huge", "2,000 of the 6,000"),
        ("untimed", "no times"),
        ("empty", "no forecasts"),
    ):
        show(page, question_id)
        assert words in page.text_content("#notes")
    show(page, "open")
    assert page.locator("#forecasts .outcome").count() == 0
    show(page, "choice")
    winner = int(awkward["choice"].outcome)
    expect(page.locator("#forecasts-label")).to_have_text(f"Probability of option {winner}")
    shares = []
    for index in range(4):
        page.select_option("#view", index=index)
        shares.append(float(page.locator("#legend b").first.text_content()))
    assert sum(shares) == pytest.approx(1, abs=0.003)
    page.select_option("#axis", "order")
    assert "60" in page.locator("#forecasts text").all_text_contents()


def test_a_page_without_outcomes_says_why_it_has_no_scores(visit, tmp_path):
    write_report(forecasts("q", [0.2, 0.4]), tmp_path / "open.html", methods="kairosis")
    page = visit(tmp_path / "open.html")
    expect(page.locator("#moment-words")).to_contain_text("forecast 2 of 2")
    assert "no scores" in page.text_content("main > .note")


def test_the_whole_metaculus_archive(visit, metaculus, tmp_path):
    path = tmp_path / "metaculus.html"
    write_report(metaculus, path, jobs=1)
    assert path.stat().st_size < 25e6
    page = visit(path)
    expect(page.locator("#range")).to_have_text("1–10 of 653")
    assert "0.1658" in page.locator(".scores tr", has_text="kairosis").first.text_content()
    page.click("#forecasts-name")
    page.locator("#rows tr").first.click()
    expect(page.locator("#notes")).to_contain_text("Thinned")
    longest = max(metaculus, key=lambda question: len(question.values))
    drawn = np.linspace(0, len(longest.values) - 1, 2000).round().astype(int)
    assert drawn_weights(page) == pytest.approx(batch(longest.values).weights()[drawn], abs=0.003)
