// One chart, drawn at the size of its element so that its text is never scaled.

const MARGIN = { top: 10, right: 14, bottom: 24, left: 44 };
// Room inside the frame, so that a dot on the edge of an axis is whole.
const INSET = 5;

// A value beyond the axis is drawn at its end.
function scale({ low, high }, start, end) {
  const share = (value) => Math.min(Math.max((value - low) / (high - low), 0), 1);
  return (value) => Math.round(10 * (start + share(value) * (end - start))) / 10;
}

class Chart {
  constructor(element, xAxis, yAxis, description) {
    const { clientWidth: width, clientHeight: height } = element;
    const yTicks = yAxis.ticks(Math.min(5, Math.floor(height / 36)));
    this.left = MARGIN.left;
    this.right = width - MARGIN.right;
    this.top = MARGIN.top;
    this.bottom = height - MARGIN.bottom;
    this.x = scale(xAxis, this.left + INSET, this.right - INSET);
    this.y = scale(yAxis, this.bottom - INSET, this.top);
    this.root = svg("svg", { width, height, role: "img", "aria-label": description });
    for (const [value, label] of yTicks) {
      this.rule(value, "grid");
      this.text(this.left - 6, this.y(value) + 4, label, "end");
    }
    for (const [value, label] of xAxis.ticks(Math.max(4, Math.floor(width / 85)))) {
      const x = this.x(value);
      this.add("path", { class: "tick", d: `M${x} ${this.bottom - INSET}v5` });
      this.text(x, height - 8, label, x + 3.5 * label.length > width ? "end" : "middle");
    }
    element.replaceChildren(this.root);
  }

  add(tag, attributes, ...children) {
    return this.root.appendChild(svg(tag, attributes, ...children));
  }

  text(x, y, words, anchor) {
    return this.add("text", { x, y, "text-anchor": anchor }, words);
  }

  rule(y, name) {
    return this.add("path", { class: name, d: `M${this.left} ${this.y(y)}H${this.right}` });
  }

  upright(x, name, ...children) {
    return this.add("path", { class: name, d: `M${this.x(x)} ${this.top}V${this.bottom - INSET}` }, ...children);
  }

  dots(xs, ys, radius) {
    xs.forEach((x, i) => this.add("circle", { class: "dot", cx: this.x(x), cy: this.y(ys[i]), r: radius }));
  }

  // A value holds until the next one, and a null leaves a gap.
  stepPath(xs, ys) {
    const step = (y, i) => {
      const x = this.x(xs[i]);
      if (ys[i - 1] == null) return y == null ? "" : `M${x} ${this.y(y)}h0`;
      return y == null ? `H${x}` : `H${x}V${this.y(y)}`;
    };
    return ys.map(step).join("");
  }

  // Veil what comes after `x`, in place of any earlier veil.
  veil(x) {
    this.veiled?.remove();
    const start = this.x(x) + 2;
    const cover = { class: "veil", x: start, y: 0, width: this.right - start, height: this.bottom };
    this.veiled = this.add("g", {}, svg("rect", cover), this.upright(x, "cursor"));
  }
}

// Call `draw` whenever the element's width changes, which includes its first appearance.
function onResize(element, draw) {
  let width = 0;
  new ResizeObserver(() => {
    if (element.clientWidth && element.clientWidth !== width) draw();
    width = element.clientWidth;
  }).observe(element);
}
