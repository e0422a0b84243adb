// One question: its forecasts, the methods' lines, its outcome and its changes.
// Every number was computed in Python. `payload.py` describes what a packed question holds.

const packedQuestions = JSON.parse(byId("packed").textContent);
const hiddenMethods = new Set();
// What is on show: { question, detail, moment, chart }, where the moment indexes the stops.
let open = null;

function unpacked(text) {
  const bytes = Uint8Array.from(atob(text), (character) => character.charCodeAt(0));
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"))).json();
}

const byTime = () => open.detail.times !== null && byId("axis").value === "time";
const places = () => (byTime() ? open.detail.times : open.detail.counts);
const stopPlaces = () => open.detail.stops.map((stop) => places()[stop]);
const currentView = () => open.detail.views[byId("view").selectedIndex];
const whenOf = (count, time) => `forecast ${whole(count)}${time == null ? "" : ` (${dayOf(time)})`}`;

function horizontalAxis() {
  const xs = places();
  return byTime() ? timeAxis(xs[0], xs.at(-1)) : numberAxis(xs[0], xs.at(-1), 1);
}

function drawChanges(chart) {
  for (const change of currentView().changes) {
    const x = byTime() ? change.time : change.count + 0.5;
    chart.upright(x, "change");
    chart.add("path", { class: "flag", d: `M${chart.x(x) - 5} 0h10l-5 8z` }, svg("title", {}, changeWords(change)));
  }
}

function drawForecasts() {
  const [view, xs] = [currentView(), places()];
  const description = `${view.label} over time: the forecasts, and a line for each method`;
  const chart = new Chart(byId("forecasts"), horizontalAxis(), numberAxis(...view.limits), description);
  drawChanges(chart);
  if (view.outcome !== null) chart.rule(view.outcome, "outcome");
  chart.dots(xs, view.values, xs.length > 600 ? 1.8 : 2.6);
  for (const [method, line] of view.lines.toReversed()) {
    if (hiddenMethods.has(method)) continue;
    const faint = compared().includes(report.methods.indexOf(method)) ? "" : " faint";
    chart.add("path", { class: `line ${seriesOf(method)}${faint}`, d: chart.stepPath(stopPlaces(), line) });
  }
  open.chart = chart;
  byId("forecasts-label").textContent = view.label;
  goTo(open.moment);
}

function changeWords({ count, time, before, after, probability }) {
  const move = `from ${figure(before, 2)} to ${figure(after, 2)}`;
  return `After ${whenOf(count, time)}: ${move}, ${percent(probability)} sure`;
}

function legendEntry([method]) {
  const box = html("input", { type: "checkbox" });
  box.checked = !hiddenMethods.has(method);
  box.addEventListener("change", () => {
    hiddenMethods[box.checked ? "delete" : "add"](method);
    drawForecasts();
  });
  const loss = open.question.losses[report.methods.indexOf(method)];
  const score = loss == null ? [] : [html("small", {}, `loss ${fine(loss)}`)];
  const name = html("span", {}, box, swatch(seriesOf(method)), method);
  return html("label", {}, name, html("b"), ...score);
}

function drawView() {
  const { changes, lines, outcome } = currentView();
  byId("legend").replaceChildren(...lines.map(legendEntry));
  byId("outcome-key").hidden = outcome === null;
  byId("change-key").hidden = !changes.length;
  byId("changes").replaceChildren(...changes.map((change) => html("li", {}, changeWords(change))));
  byId("changes-summary").textContent = counted(changes.length, "detected change");
  byId("changes-list").hidden = !changes.length;
  drawForecasts();
}

function resetControls({ times, views }) {
  byId("view").replaceChildren(...views.map((view) => html("option", {}, view.label)));
  byId("view").parentElement.hidden = views.length < 2;
  byId("axis").parentElement.hidden = times === null;
}

async function openQuestion(question, bringIntoView) {
  listing.selected = question;
  markSelected();
  const detail = await unpacked(packedQuestions[question.index]);
  if (listing.selected !== question) return;
  const facts = [html("bdi", {}, question.id), question.kind, counted(question.n, "forecast")];
  facts.push(html("bdi", {}, question.resolved ? `outcome: ${question.outcome}` : question.outcome));
  byId("title").textContent = titleOf(question);
  byId("facts").replaceChildren(...facts.map((fact) => html("li", {}, fact)));
  byId("notes").replaceChildren(...detail.notes.map((note) => html("p", { class: "note" }, note)));
  byId("question").hidden = false;
  byId("pictures").hidden = !question.n;
  open = question.n ? { question, detail, moment: detail.stops.length - 1 } : null;
  if (open) {
    resetControls(detail);
    drawView();
  }
  if (bringIntoView) {
    byId("title").focus({ preventScroll: true });
    byId("question").scrollIntoView();
  }
}

function startQuestion() {
  startMoment();
  byId("axis").addEventListener("input", drawForecasts);
  byId("view").addEventListener("input", drawView);
  const redraw = () => open && drawForecasts();
  for (const id of ["first", "second"]) byId(id).addEventListener("input", redraw);
  onResize(byId("forecasts"), redraw);
}
