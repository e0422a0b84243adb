// Calibration curves: how often things happened, against how likely each method said they were.

function drawCalibration(element) {
  const unit = numberAxis(0, 1);
  const chart = new Chart(element, unit, unit, "Calibration curves. The same figures follow as a table.");
  chart.add("path", { class: "diagonal", d: `M${chart.x(0)} ${chart.y(0)}L${chart.x(1)} ${chart.y(1)}` });
  for (const [method, points] of report.calibration[element.dataset.kind]) {
    const places = points.map(([estimate, frequency]) => [chart.x(estimate), chart.y(frequency)]);
    if (places.length) chart.add("path", { class: `line ${seriesOf(method)}`, d: `M${places.join("L")}` });
    points.forEach(([estimate, frequency, count], i) => {
      const words = `${method}: ${counted(count, "estimate")} near ${figure(estimate, 2)}`;
      const marker = { class: `marker ${seriesOf(method)}`, cx: places[i][0], cy: places[i][1], r: 3 };
      chart.add("circle", marker, svg("title", {}, `${words}, and ${figure(frequency, 2)} came true`));
    });
  }
}

for (const element of document.querySelectorAll(".calibration")) onResize(element, () => drawCalibration(element));
