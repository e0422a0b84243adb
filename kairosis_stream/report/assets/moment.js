// The moment that the reader picks in the open question, and the posterior and the weights as they stood then.

// The posterior at each drawn forecast up to a moment. The stored row leaves out its leading zeros.
function posteriorAt(moment) {
  const row = open.detail.masses[moment];
  const total = row.reduce((sum, mass) => sum + mass);
  return [...Array(open.detail.stops[moment] + 1 - row.length).fill(0), ...row].map((mass) => mass / total);
}

function drawPosterior(posterior) {
  const xs = places();
  const axis = numberAxis(0, Math.min(1, 1.1 * Math.max(...posterior)));
  const chart = new Chart(byId("posterior"), horizontalAxis(), axis, "The posterior over the latest change");
  const stems = posterior.map((mass, i) => (mass ? `M${chart.x(xs[i])} ${chart.y(0)}V${chart.y(mass)}` : ""));
  chart.add("path", { class: "stems", d: stems.join("") });
  return chart;
}

function drawWeights(weights) {
  const xs = places();
  const chart = new Chart(byId("weights"), horizontalAxis(), numberAxis(0, 1), "The weight of each forecast");
  const outline = chart.stepPath(xs, weights);
  chart.add("path", { class: "area", d: `${outline}V${chart.y(0)}H${chart.x(xs[0])}z` });
  chart.add("path", { class: "weights", d: outline });
  return chart;
}

function drawMoment() {
  const { moment } = open;
  const posterior = posteriorAt(moment);
  let total = 0;
  const weights = posterior.map((mass) => (total += mass));
  const place = stopPlaces()[moment];
  for (const chart of [open.chart, drawPosterior(posterior), drawWeights(weights)]) chart.veil(place);
  describeMoment(moment, weights);
}

function describeMoment(moment, weights) {
  const { counts, times } = open.detail;
  const stop = open.detail.stops[moment];
  const time = times ? `${dayOf(times[stop])}, ${clockOf(times[stop])} UTC: ` : "";
  const words = `${time}forecast ${whole(counts[stop])} of ${whole(open.question.n)}`;
  byId("moment-words").textContent = words;
  byId("moment").setAttribute("aria-valuetext", words);
  const half = weights.findIndex((weight) => weight >= 0.5);
  byId("weights-words").textContent = `They reach one half at ${whenOf(counts[half], times?.[half])}.`;
  const cells = document.querySelectorAll("#legend b");
  currentView().lines.forEach(([, line], i) => (cells[i].textContent = figure(line[moment])));
}

// The slider runs along the charts' axis, so that its thumb lies under the cursor.
function goTo(moment) {
  const [xs, slider] = [places(), byId("moment")];
  open.moment = Math.min(Math.max(moment, 0), open.detail.stops.length - 1);
  const share = (stopPlaces()[open.moment] - xs[0]) / (xs.at(-1) - xs[0]);
  slider.value = slider.max * (Number.isNaN(share) ? 1 : share);
  drawMoment();
}

function nearestStop(x) {
  const distances = stopPlaces().map((place) => Math.abs(open.chart.x(place) - x));
  return distances.lastIndexOf(Math.min(...distances));
}

function onSlide({ target: slider }) {
  const [start, end] = [places()[0], places().at(-1)].map(open.chart.x);
  open.moment = nearestStop(start + (slider.value / slider.max) * (end - start));
  drawMoment();
}

// Keys go by forecasts and not by time, so that they reach every forecast of a burst.
function onKey(event) {
  const all = open.detail.stops.length;
  const tenth = Math.ceil(all / 10);
  const moves = { ArrowLeft: -1, ArrowDown: -1, PageDown: -tenth, Home: -all };
  const move = { ...moves, ArrowRight: 1, ArrowUp: 1, PageUp: tenth, End: all }[event.key];
  if (!move || event.altKey || event.metaKey) return;
  event.preventDefault();
  goTo(open.moment + move);
}

const onPoint = (event) => goTo(nearestStop(event.clientX - event.currentTarget.getBoundingClientRect().left));

function startMoment() {
  byId("moment").addEventListener("input", onSlide);
  byId("moment").addEventListener("keydown", onKey);
  for (const chart of document.querySelectorAll("#pictures .chart")) {
    // A finger that lands on a chart may be about to scroll, so it picks only when it lifts or slides.
    chart.addEventListener("pointerup", onPoint);
    chart.addEventListener("pointermove", (event) => event.buttons === 1 && onPoint(event));
  }
}
