// Making elements and words. The scripts are joined into one module, in the order that page.py lists.
// Text enters the page as text nodes only, so a title can never become markup.

const byId = (id) => document.getElementById(id);

function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

const html = (tag, attributes = {}, ...children) => filled(document.createElement(tag), attributes, children);

const svg = (tag, attributes = {}, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

const whole = (number) => number.toLocaleString("en-US");

// For losses and gaps, which are often small.
const fine = (number) => figure(number, 4);

const counted = (number, noun) => `${whole(number)} ${noun}${number === 1 ? "" : "s"}`;

const percent = (share) => (share > 0.995 ? "over 99%" : `${Math.round(100 * share)}%`);

function figure(number, decimals = 3) {
  if (number == null) return "–";
  const size = Math.abs(number);
  if (size >= 1e9 || (size > 0 && size < 10 ** -decimals)) return number.toExponential(1).replaceAll("-", "−");
  const digits = size >= 1000 ? 0 : decimals;
  return number
    .toLocaleString("en-US", { minimumFractionDigits: digits, maximumFractionDigits: digits })
    .replace("-", "−");
}

function dateFormat(options) {
  const format = new Intl.DateTimeFormat("en-GB", { timeZone: "UTC", ...options });
  return (milliseconds) => format.format(milliseconds);
}

const dayOf = dateFormat({ day: "numeric", month: "short", year: "numeric" });
const clockOf = dateFormat({ hour: "2-digit", minute: "2-digit" });

const report = JSON.parse(byId("index").textContent);

// The class that gives a method its colour and its dashes, the same in every chart.
const seriesOf = (method) => `series-${report.methods.indexOf(method)}`;

const swatch = (name) =>
  svg("svg", { class: "swatch", viewBox: "0 0 26 10", "aria-hidden": "true" },
    svg("path", { class: `line ${name}`, d: "M0 5H26" }));
