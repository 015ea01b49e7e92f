// One chart with its heading and legend, drawn by uPlot.

import { h, setText } from "./dom.js";
import { short } from "./format.js";
import { Painter } from "./marks.js";

/** Lines differ by their dashes too, not by colour alone. */
const STYLES = {
  sensor: { colour: "line", width: 1.8 },
  data: { colour: "edge", width: 5 },
  fit: { colour: "ink", width: 1.3 },
  output: { colour: "output", width: 1.6, stepped: true },
  setpoint: { colour: "ink", width: 1.2, dash: [6, 4], stepped: true },
  term0: { colour: "line", width: 1.5 },
  term1: { colour: "output", width: 1.5, dash: [8, 3] },
  term2: { colour: "ink", width: 1.5, dash: [2, 3] },
  term3: { colour: "muted", width: 1.5, dash: [9, 3, 2, 3] },
};
const FONT = "11px system-ui, sans-serif";

const colours = new Map();
addEventListener("theme", () => colours.clear());

function colour(name) {
  if (!colours.has(name)) {
    colours.set(name, getComputedStyle(document.documentElement).getPropertyValue(`--${name}`));
  }
  return colours.get(name);
}

function seriesOptions({ style }) {
  const { colour: name, width, dash, stepped } = STYLES[style];
  return {
    stroke: () => colour(name),
    width,
    dash: dash?.map((length) => length * devicePixelRatio),
    points: { show: false },
    ...(stepped && { paths: uPlot.paths.stepped({ align: 1 }) }),
  };
}

function swatch(style) {
  const node = h(`span.swatch.${STYLES[style].dash ? style : "solid"}`);
  node.style.color = `var(--${STYLES[style].colour})`;
  return node;
}

export class Chart {
  /**
   * `series`: each with a `key`, `label` and `style`. `limits`: each with a `value`, `label` and
   * `kind`. `range` and `alsoInView()` are in view, and at least `leastSpan`. `tick(x, step)`
   * labels the x axis, at `splits(from, to, width)` if given. `under(painter)` draws marks;
   * `onCursor(x)` follows it.
   */
  constructor(options) {
    const { title, unit, series, remark, height } = options;
    this.options = { limits: [], leastSpan: 0, ...options };
    this.values = series.map(() => h("span.value"));
    const legend = series.map(({ label, style }, place) =>
      h("span.key", swatch(style), label, this.values[place]),
    );
    const heading = h(
      "span.heading",
      h("b", title),
      unit && h("span.unit", unit),
      remark && h("span.hint", remark),
    );
    const holder = h("div.plot", { role: "img", "aria-label": `Chart of ${title}` });
    holder.style.height = `${height}px`;
    this.node = h("figure.chart", h("figcaption", heading, h("span.legend", legend)), holder);
    [this.from, this.to] = [0, 1];
    this.plot = new uPlot(this.plotOptions(), [[], ...series.map(() => [])], holder);
    this.resizer = new ResizeObserver(([{ contentRect }]) => {
      if (contentRect.width) this.plot.setSize({ width: Math.floor(contentRect.width), height });
    });
    this.resizer.observe(holder);
    this.repaint = () => this.plot.redraw();
    addEventListener("theme", this.repaint);
  }

  plotOptions() {
    const { series, height, tick, splits, group, under, limits, margin = 12 } = this.options;
    const axis = {
      stroke: () => colour("muted"),
      font: FONT,
      grid: { stroke: () => colour("grid"), width: 1 },
      ticks: { show: false },
      gap: 4,
    };
    const paint = (plot) => {
      const painter = new Painter(plot, colour);
      under?.(painter);
      painter.limits(limits);
    };
    return {
      width: 300,
      height,
      padding: [12, margin, 0, 0],
      legend: { show: false },
      cursor: {
        y: false,
        points: { show: false },
        drag: { x: false, y: false, setScale: false },
        bind: { mousedown: () => null, dblclick: () => null },
        ...(group && { sync: { key: group } }),
      },
      scales: {
        x: { time: false, range: () => [this.from, this.to] },
        y: { range: (_, low, high) => this.span(low, high) },
      },
      axes: [
        {
          ...axis,
          size: 22,
          space: 70,
          values: (_, xs) => xs.map((x) => tick(x, xs.length > 1 ? xs[1] - xs[0] : 1)),
          ...(splits && { splits: (plot, _, from, to) => splits(from, to, plot.width) }),
        },
        { ...axis, size: 52, space: 24, values: (_, ys) => ys.map((y) => short(y, 7)) },
      ],
      series: [{}, ...series.map(seriesOptions)],
      hooks: { drawAxes: [paint], setCursor: [(plot) => this.follow(plot)] },
    };
  }

  /** The y axis: the data, a limit that the data has come near, and some air. */
  span(least, most) {
    const { range = [], limits, leastSpan, alsoInView } = this.options;
    const values = [least, most, ...range, ...(alsoInView?.() ?? [])].filter(Number.isFinite);
    let [low, high] = values.length ? [Math.min(...values), Math.max(...values)] : [0, 1];
    const size = Math.max(high - low, leastSpan, 1e-3 * Math.abs(high)) || 1;
    [low, high] = [(low + high - size) / 2, (low + high + size) / 2];
    const near = limits
      .map(({ value }) => value)
      .filter((v) => v > low - size / 2 && v < high + size / 2);
    [low, high] = [Math.min(low, ...near), Math.max(high, ...near)];
    return [low - 0.08 * (high - low), high + 0.08 * (high - low)];
  }

  follow(plot) {
    const { idx, left } = plot.cursor;
    const row = left >= 0 ? idx : null;
    this.values.forEach((node, place) =>
      setText(node, row == null ? "" : short(plot.data[place + 1][row])),
    );
    this.options.onCursor?.(row == null ? null : plot.data[0][row]);
  }

  draw(samples, from, to) {
    [this.from, this.to] = [from, to];
    this.plot.setData([samples.at, ...this.options.series.map(({ key }) => samples.column(key))]);
  }

  close() {
    this.resizer.disconnect();
    removeEventListener("theme", this.repaint);
    this.plot.destroy();
  }
}
