// The trends of a rig: their toolbar, their charts, and the samples that feed them.

import { Chart } from "./chart.js";
import { button, h, render, setText } from "./dom.js";
import { duration, moment, timeOfDay } from "./format.js";
import { channelPlots, innerPlots } from "./plots.js";
import { Samples } from "./samples.js";
import { View } from "./view.js";

const SPANS = { "1 min": 60, "5 min": 300, "1 h": 3600, "12 h": 43200 };
/** Beyond this many rows, the server thins them again. */
const MOST_ROWS = 5000;
const SETTLE = 120;
const RETRY = 2000;
/** The share of the view that lies ahead of now, while a controller predicts. */
const LEAD = 0.25;

export class Trends {
  constructor(rig) {
    const { meta, connection } = rig;
    Object.assign(this, { rig, link: connection, gap: meta.period * meta.telemetry_every });
    const span = Number(new URLSearchParams(location.search).get("span"));
    const usual = Object.values(SPANS).find((each) => each >= 200 * this.gap) ?? SPANS["12 h"];
    this.view = new View(connection, span >= 1 && span <= 1e6 ? span : usual, () => this.moved());
    this.samples = new Samples(this.gap);
    /** The live rows that have come while a fetch is under way. */
    this.meanwhile = null;
    /** The end of the view at the last drawing. */
    this.drawn = -Infinity;
    this.charts = channelPlots(rig).map((plot) => this.chart(plot));
    [this.inner, this.innerNode] = [[], h("div")];
    this.details = h(
      "details",
      { ontoggle: () => this.draw() },
      h("summary", "Terms and lateness"),
      this.innerNode,
    );
    this.readout = h("p.hint.readout");
    const keys = "Trends. Arrow keys pan, plus and minus zoom, End follows the present.";
    const onkeydown = (event) => this.view.onKey(event);
    this.node = h(
      "section.card.trends",
      { "aria-label": "Trends" },
      this.toolbar(),
      this.readout,
      h(
        "div.charts",
        { tabindex: 0, role: "group", "aria-label": keys, onkeydown },
        this.charts.map((c) => c.node),
      ),
      this.details,
    );
  }

  toolbar() {
    const { view } = this;
    const icon = (sign, label, action) =>
      button(sign, action, "", { "aria-label": label, title: label });
    this.spans = Object.entries(SPANS).map(([label, span]) => [
      span,
      button(label, () => view.set(span, view.end)),
    ]);
    const follow = () => view.set(view.span, view.live ? this.link.now() : null);
    this.follower = button("Follow", follow, ".small", { title: "Keep up with the present" });
    const moves = [
      icon("‹", "Earlier", () => view.pan(-0.5)),
      icon("−", "Zoom out", () => view.zoom(2)),
      icon("+", "Zoom in", () => view.zoom(0.5)),
      icon("›", "Later", () => view.pan(0.5)),
    ];
    this.download = h(
      "a.button.small",
      { download: true, title: "Every sample in view" },
      "Download CSV",
    );
    return h(
      "div.toolbar",
      h("h2", "Trends"),
      h(
        "div.segments.small",
        { role: "group", "aria-label": "Time span" },
        this.spans.map(([, node]) => node),
      ),
      h("div.segments.small", { role: "group", "aria-label": "Pan and zoom" }, moves),
      this.follower,
      this.download,
    );
  }

  chart(plot) {
    const { link, view } = this;
    const chart = new Chart({
      ...plot,
      group: "trends",
      alsoInView: () => {
        const [times, values] = this.predicted(plot.channel) ?? [[], []];
        return values.filter((_, place) => times[place] <= view.range()[1]);
      },
      tick: (at, step) => timeOfDay(at + link.offset, step * 1.001),
      splits: (from, to, width) => view.splits(from, to, width),
      onCursor: (at) => {
        this.cursor = at;
        this.explain();
      },
      under: (painter) => {
        for (const { key, value, kind, labels } of plot.stretches) {
          painter.stretches(this.samples.stretches(key, value), kind, labels);
        }
        const ahead = this.predicted(plot.channel);
        const colour = plot.series[0].style === "output" ? "output" : "line";
        if (ahead) painter.prediction(...ahead, colour);
        painter.events(this.eventsBetween(...view.range()));
      },
    });
    view.steerFrom(chart.plot);
    return chart;
  }

  /** [times, values] of what the controller expects of a channel, if the view shows that. */
  predicted(channel) {
    const { prediction } = this.rig.sample ?? {};
    const path = this.view.live && this.view.lead && channel && prediction?.[channel];
    const now = this.samples.at.at(-1);
    return Array.isArray(path) && now != null ? [prediction.t.map((t) => now + t), path] : null;
  }

  eventsBetween(from, to) {
    return this.rig.events.filter(({ at }) => at >= from && at <= to);
  }

  address(path, range) {
    return `private/${path}?${new URLSearchParams({ rig: this.rig.name, ...range })}`;
  }

  take(news) {
    if (news.trend && this.view.live) {
      this.samples.add(news.trend);
      this.meanwhile?.push(news.trend);
      this.samples.forget(this.link.now() - this.view.span);
    }
    const crowded = this.samples.at.length > MOST_ROWS && !this.meanwhile;
    if (news.fresh || news.meta || crowded) this.fetch();
  }

  moved() {
    clearTimeout(this.timer);
    this.timer = setTimeout(() => {
      const address = new URL(location.href);
      address.searchParams.set("span", Math.round(this.view.span));
      history.replaceState(null, "", address);
      this.fetch();
    }, SETTLE);
    this.draw();
  }

  async fetch() {
    this.request?.abort();
    const request = (this.request = new AbortController());
    const [from, to] = this.view.range();
    const margin = 2 * this.gap;
    const range = { from: (this.view.live ? this.link.now() - this.view.span : from) - margin, ...(!this.view.live && { to: to + margin }) };
    this.meanwhile = [];
    this.node.setAttribute("aria-busy", true);
    const trend = await fetch(this.address("trend", range), { signal: request.signal })
      .then((response) => (response.ok ? response.json() : null))
      .catch(() => null);
    if (request.signal.aborted) return;
    if (!trend) {
      this.meanwhile = null;
      clearTimeout(this.timer);
      this.timer = setTimeout(() => this.fetch(), RETRY);
      return;
    }
    this.samples = new Samples(this.gap);
    for (const each of [trend, ...this.meanwhile]) this.samples.add(each);
    this.meanwhile = null;
    this.node.setAttribute("aria-busy", false);
    this.draw();
  }

  /** The line above the charts: what is under the cursor, or else what is in view. */
  explain() {
    const { cursor, view, link } = this;
    const time = (at) => moment(at + link.offset);
    if (cursor != null) {
      const reach = Math.max(view.span / 150, this.gap);
      const events = this.eventsBetween(cursor - reach, cursor + reach).map(
        ({ message }) => message,
      );
      return setText(
        this.readout,
        [view.live ? [] : "Paused", time(cursor), events.slice(-3)].flat().join(" · "),
      );
    }
    const [from, to] = view.range();
    const ahead = view.lead ? ", and dotted, the prediction" : "";
    const shown = view.live
      ? `The last ${duration(view.span * (1 - view.lead))}${ahead}`
      : `Paused: ${time(from)} to ${time(to)}`;
    const { oldest } = this.rig;
    const start = oldest != null && oldest > from ? `; history starts at ${time(oldest)}` : "";
    setText(this.readout, `${shown}${start}. Drag to pan, Shift-drag to zoom.`);
  }

  draw() {
    const { view, samples } = this;
    view.lead = this.rig.link === "live" && this.rig.sample?.prediction?.t ? LEAD : 0;
    const [from, to] = view.range();
    this.drawn = view.end ?? this.link.now();
    const plots = this.details.open ? innerPlots([...samples.columns.keys()]) : [];
    render(this.innerNode, plots, () => {
      for (const chart of this.inner) chart.close();
      this.inner = plots.map((plot) => this.chart(plot));
      return this.inner.map(({ node }) => node);
    });
    for (const chart of [...this.charts, ...this.inner]) chart.draw(samples, from, to);
    for (const [span, node] of this.spans) node.setAttribute("aria-pressed", span === view.span);
    this.follower.setAttribute("aria-pressed", view.live);
    this.node.classList.toggle("paused", !view.live);
    this.download.href = this.address("csv", { from, to });
    this.explain();
  }

  show() {
    if (document.hidden || !this.view.live) return;
    // A lab PC has better things to do than to move a chart by less than a pixel.
    if (this.link.now() - this.drawn >= Math.min(1, this.view.span / 600)) this.draw();
  }

  close() {
    clearTimeout(this.timer);
    this.request?.abort();
    for (const chart of [...this.charts, ...this.inner]) chart.close();
  }
}
