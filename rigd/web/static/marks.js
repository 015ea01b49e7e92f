// What is drawn on a trend besides its lines: stretches, limits and events.

const SIGNS = { trip: "■", alarm: "▲", other: "▾" };

export const eventKind = ({ type }) => (type === "trip" || type === "alarm" ? type : "other");

export function eventText({ type, message, by }) {
  return message.replaceAll("->", "→") + (by && type === "command" ? ` (by ${by})` : "");
}

export class Painter {
  /** `colour(name)` looks up a colour of the theme. */
  constructor(plot, colour) {
    Object.assign(this, { plot, colour, pen: plot.ctx, box: plot.bbox, px: devicePixelRatio });
  }

  x(at) {
    return Math.round(this.plot.valToPos(at, "x", true));
  }

  clipped(draw) {
    const { pen, box, px } = this;
    pen.save();
    pen.beginPath();
    pen.rect(box.left, 0, box.width, box.top + box.height + px);
    pen.clip();
    pen.font = `${11 * px}px system-ui, sans-serif`;
    pen.lineWidth = px;
    pen.setLineDash([]);
    draw(pen, box, px);
    pen.restore();
  }

  line(x0, y0, x1, y1) {
    this.pen.beginPath();
    this.pen.moveTo(x0, y0);
    this.pen.lineTo(x1, y1);
    this.pen.stroke();
  }

  /** A tint with an edge along its top, and the first of its `labels` that fits. */
  stretches(stretches, kind, labels) {
    this.clipped((pen, box, px) => {
      [pen.textAlign, pen.textBaseline] = ["left", "bottom"];
      for (const [from, to] of stretches) {
        const left = Math.max(this.x(from), box.left - 2 * px);
        const width = Math.max(Math.min(this.x(to), box.left + box.width) - left, 2 * px);
        pen.fillStyle = this.colour(`${kind}-band`);
        pen.fillRect(left, box.top, width, box.height);
        pen.fillStyle = this.colour(kind);
        // Along a limit, the edge would pass for the output.
        if (kind !== "limit" && kind !== "contact") pen.fillRect(left, box.top, width, 2 * px);
        const label = labels.find((text) => pen.measureText(text).width + 6 * px < width);
        if (label) pen.fillText(label, left + 4 * px, box.top + 0.4 * box.height);
      }
    });
  }

  limits(limits) {
    const { min, max } = this.plot.scales.y;
    this.clipped((pen, box, px) => {
      pen.setLineDash([2 * px, 3 * px]);
      pen.textAlign = "left";
      for (const { value, label, kind } of limits.filter((l) => l.value >= min && l.value <= max)) {
        const y = Math.round(this.plot.valToPos(value, "y", true)) + 0.5;
        const below = y < box.top + box.height / 2;
        pen.strokeStyle = pen.fillStyle = this.colour(kind);
        this.line(box.left, y, box.left + box.width, y);
        pen.textBaseline = below ? "top" : "bottom";
        if (label) pen.fillText(label, box.left + 4 * px, y + (below ? 3 : -2) * px);
      }
    });
  }

  /** A dotted path from now on, which a line marks. */
  prediction(times, values, colour) {
    this.clipped((pen, box, px) => {
      const now = this.x(times[0]) + 0.5;
      pen.strokeStyle = this.colour("muted");
      this.line(now, box.top, now, box.top + box.height);
      pen.strokeStyle = this.colour(colour);
      pen.lineWidth = 2 * px;
      pen.setLineDash([2 * px, 3 * px]);
      pen.beginPath();
      const heights = values.map((y) => this.plot.valToPos(y, "y", true));
      heights.forEach((y, place) => pen.lineTo(this.x(times[place]), y));
      pen.stroke();
    });
  }

  events(events) {
    this.clipped((pen, box, px) => {
      [pen.textAlign, pen.textBaseline] = ["center", "bottom"];
      for (const event of events) {
        const [x, kind] = [this.x(event.at) + 0.5, eventKind(event)];
        pen.strokeStyle = pen.fillStyle = this.colour(kind === "other" ? "muted" : kind);
        pen.fillText(SIGNS[kind], x, box.top + px);
        pen.globalAlpha = kind === "other" ? 0.3 : 0.8;
        this.line(x, box.top, x, box.top + box.height);
        pen.globalAlpha = 1;
      }
    });
  }
}
