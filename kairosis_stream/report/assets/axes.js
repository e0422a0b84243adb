// Scales and their ticks. An axis is { low, high, ticks(count) }, and a tick is [value, label].

const MINUTE = 60e3;
const HOUR = 60 * MINUTE;
const DAY = 24 * HOUR;
const MONTH = 30.44 * DAY;

function multiples(low, high, step) {
  const first = Math.ceil(low / step - 1e-9);
  const count = Math.floor(high / step + 1e-9) - first + 1;
  return Array.from({ length: count }, (_, i) => (first + i) * step + 0);
}

function roundStep(least) {
  const power = 10 ** Math.floor(Math.log10(least));
  return power * [1, 2, 5, 10].find((factor) => factor * power >= least * (1 - 1e-9));
}

function numberAxis(low, high, smallestStep = 0) {
  if (low === high) {
    const margin = Math.max(1, Math.abs(low) / 100);
    [low, high] = [low - margin, high + margin];
  }
  const size = Math.max(Math.abs(low), Math.abs(high));
  const notation = size >= 1e15 || size < 1e-4 ? "scientific" : size >= 1e5 ? "compact" : "standard";
  const format = new Intl.NumberFormat("en-US", { notation, maximumSignificantDigits: 6 });
  const ticks = (count) =>
    multiples(low, high, Math.max(smallestStep, roundStep((high - low) / count)))
      .map((value) => [value, format.format(value).replace("-", "−")]);
  return { low, high, ticks };
}

const SECONDS = dateFormat({ hour: "2-digit", minute: "2-digit", second: "2-digit" });
const DAYS = dateFormat({ day: "numeric", month: "short" });
const MONTHS = dateFormat({ month: "short", year: "numeric" });
const YEARS = dateFormat({ year: "numeric" });
const CLOCK_STEPS = [
  ...[1e3, MINUTE].flatMap((unit) => [1, 2, 5, 15, 30].map((count) => count * unit)),
  ...[1, 3, 6, 12].map((count) => count * HOUR),
  ...[1, 2, 4, 7, 14].map((count) => count * DAY),
];

function clockTicks(low, high, step) {
  const format = step < MINUTE ? SECONDS : clockOf;
  return multiples(low, high, step).map((time) => [time, (time % DAY ? format : DAYS)(time)]);
}

function calendarTicks(low, high, least) {
  const step = [1, 2, 3, 6].find((months) => months >= least) ?? 12 * Math.max(1, roundStep(least / 12));
  const month = (time) => 12 * new Date(time).getUTCFullYear() + new Date(time).getUTCMonth();
  return multiples(month(low), month(high), step)
    .map((months) => Date.UTC(0, months - 12 * 1900))
    .filter((time) => time >= low)
    .map((time) => [time, (step < 12 ? MONTHS : YEARS)(time)]);
}

function timeAxis(low, high) {
  if (high - low < 2000) [low, high] = [low - 1000, high + 1000];
  const ticks = (count) => {
    const least = (high - low) / count;
    const step = CLOCK_STEPS.find((candidate) => candidate >= least);
    return step ? clockTicks(low, high, step) : calendarTicks(low, high, least / MONTH);
  };
  return { low, high, ticks };
}
