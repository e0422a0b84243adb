// The table of questions: search, sort and pages. Only one page of rows is in the document at a time.

const PAGE_ROWS = 10;
const collator = new Intl.Collator("en", { numeric: true });
const folded = (text) => text.normalize("NFKD").replace(/\p{M}/gu, "").toLowerCase();
const titleOf = (question) => question.title || question.id;
const listing = { sort: null, descending: false, page: 0, selected: null };

report.questions.forEach((question, index) => {
  question.index = index;
  question.haystack = folded(`${question.id} ${question.title ?? ""}`);
});

const compared = () => [byId("first").selectedIndex, byId("second").selectedIndex];

function lossDifference(question) {
  const [first, second] = compared().map((method) => question.losses[method]);
  return first == null || second == null ? null : first - second;
}

// Each pair is stored once, under the later of its two methods.
const gapOf = (question) => question.gaps[Math.max(...compared())][Math.min(...compared())];

// An outcome that is a number sorts as one.
function outcomeOf({ kind, outcome }) {
  return kind === "choice" || Number.isNaN(Number(outcome)) ? outcome : Number(outcome);
}

const signed = (number) => (number > 0 ? "+" : "") + fine(number);

// Each column's value for sorting, and its text. The keys are the headers' data-column.
const COLUMNS = {
  title: [titleOf, null],
  forecasts: [(question) => question.n, whole],
  changes: [(question) => question.changes, (count) => (count == null ? "–" : whole(count))],
  outcome: [outcomeOf, String],
  first: [(question) => question.estimates[compared()[0]], figure],
  second: [(question) => question.estimates[compared()[1]], figure],
  gap: [gapOf, fine],
  loss: [lossDifference, signed],
};

function listed() {
  const words = folded(byId("search").value).split(/\s+/);
  const found = report.questions.filter((question) => words.every((word) => question.haystack.includes(word)));
  if (!listing.sort) return found;
  const sign = listing.descending ? -1 : 1;
  const order = ([a], [b]) => {
    if (a == null || b == null) return (a == null) - (b == null);
    if (typeof a !== typeof b) return typeof a === "number" ? -1 : 1;
    return sign * (typeof a === "string" ? collator.compare(a, b) : a - b);
  };
  const [valueOf] = COLUMNS[listing.sort];
  return found.map((question) => [valueOf(question), question]).sort(order).map(([, question]) => question);
}

function rowOf(question) {
  const link = html("a", { href: `#question=${encodeURIComponent(question.id)}`, dir: "auto" }, titleOf(question));
  const id = question.title ? [html("bdi", { class: "id" }, question.id)] : [];
  const cells = Object.entries(COLUMNS).slice(1).map(([name, [valueOf, show]]) =>
    html("td", { "data-column": name }, show(valueOf(question))));
  const row = html("tr", { "data-index": question.index }, html("th", { scope: "row" }, link, ...id), ...cells);
  row.addEventListener("click", (event) => {
    if (event.ctrlKey || event.metaKey || event.shiftKey) return;
    event.preventDefault();
    history.pushState(null, "", link.hash);
    openQuestion(question, true);
  });
  return row;
}

function markSelected() {
  for (const row of byId("rows").children) {
    row.setAttribute("aria-current", Number(row.dataset.index) === listing.selected?.index);
  }
}

function drawHeaders() {
  for (const header of document.querySelectorAll("#questions thead th")) {
    if (header.dataset.column !== listing.sort) header.removeAttribute("aria-sort");
    else header.setAttribute("aria-sort", listing.descending ? "descending" : "ascending");
  }
  const [first, second] = compared().map((method) => report.methods[method]);
  byId("first-name").textContent = first;
  byId("second-name").textContent = second;
  byId("loss-meaning").textContent = `below zero, ${first} did better than ${second}`;
}

function drawTable() {
  const questions = listed();
  const start = listing.page * PAGE_ROWS;
  const end = Math.min(start + PAGE_ROWS, questions.length);
  byId("rows").replaceChildren(...questions.slice(start, end).map(rowOf));
  byId("range").textContent = questions.length
    ? `${whole(start + 1)}–${whole(end)} of ${whole(questions.length)}`
    : "No question matches.";
  byId("previous").disabled = start === 0;
  byId("next").disabled = end === questions.length;
  drawHeaders();
  markSelected();
}

function showPage(page) {
  listing.page = page;
  drawTable();
}

function sortBy(column) {
  listing.descending = listing.sort === column ? !listing.descending : !["title", "outcome"].includes(column);
  listing.sort = column;
  showPage(0);
}

function startTable() {
  for (const id of ["search", "first", "second"]) byId(id).addEventListener("input", () => showPage(0));
  for (const header of document.querySelectorAll("#questions thead th")) {
    header.addEventListener("click", () => sortBy(header.dataset.column));
  }
  byId("previous").addEventListener("click", () => showPage(listing.page - 1));
  byId("next").addEventListener("click", () => showPage(listing.page + 1));
  drawTable();
}
