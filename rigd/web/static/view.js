// The stretch of time that the trends show, and the gestures that move it.

const [SHORTEST, LONGEST] = [1, 7 * 86400];
const TICKS = [
  0.1, 0.2, 0.5, 1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 21600, 43200, 86400,
];
const TICK_ROOM = 85;

export class View {
  /** `changed()` is called after each move. */
  constructor(link, span, changed) {
    // `end` is null while the view follows the present. It then shows `lead` of its span beyond it.
    Object.assign(this, { link, span, changed, end: null, lead: 0 });
  }

  get live() {
    return this.end === null;
  }

  range() {
    const to = this.end ?? this.link.now() + this.lead * this.span;
    return [to - this.span, to];
  }

  set(span, end) {
    this.span = Math.min(Math.max(span, SHORTEST), LONGEST);
    this.end = end === null || end > this.link.now() ? null : end;
    this.changed();
  }

  pan(share) {
    this.set(this.span, (this.end ?? this.link.now()) + share * this.span);
  }

  /** About the point that lies this `share` of the way across; a live view stays live. */
  zoom(factor, share = this.live ? 1 : 0.5) {
    const end = share === 1 ? this.end : this.range()[1] + (1 - share) * this.span * (factor - 1);
    this.set(this.span * factor, end);
  }

  /** Round times of day between `from` and `to`. */
  splits(from, to, width) {
    const step = TICKS.find((each) => (each / (to - from)) * width > TICK_ROOM + 10) ?? 2 * 86400;
    const shift = this.link.offset - 60 * new Date().getTimezoneOffset();
    const first = Math.ceil((from + shift) / step);
    const count = Math.max(0, Math.floor((to + shift) / step) - first + 1);
    return Array.from({ length: count }, (_, place) => (first + place) * step - shift);
  }

  onKey(event) {
    const actions = {
      ArrowLeft: () => this.pan(-0.25),
      ArrowRight: () => this.pan(0.25),
      "+": () => this.zoom(0.5),
      "=": () => this.zoom(0.5),
      "-": () => this.zoom(2),
      End: () => this.set(this.span, null),
    };
    if (!actions[event.key] || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    actions[event.key]();
  }

  /** Drag pans, Shift-drag picks a stretch, Ctrl-wheel zooms, and a double click goes live. */
  steerFrom(plot) {
    const { over } = plot;
    const shareOf = ({ clientX }) => {
      const { left, width } = over.getBoundingClientRect();
      return Math.min(Math.max((clientX - left) / width, 0), 1);
    };
    const mark = (a, b) => {
      const [width, height] = [over.clientWidth, over.clientHeight];
      plot.setSelect(
        { left: Math.min(a, b) * width, width: Math.abs(a - b) * width, top: 0, height },
        false,
      );
    };
    let drag = null;
    over.addEventListener("pointerdown", (event) => {
      if (event.button || !event.isPrimary) return;
      drag = {
        start: shareOf(event),
        to: this.end ?? this.link.now(),
        picks: event.shiftKey,
        moved: false,
      };
      over.setPointerCapture(event.pointerId);
    });
    over.addEventListener("pointermove", (event) => {
      if (!drag || !event.isPrimary) return;
      const share = shareOf(event);
      drag.moved ||= Math.abs(share - drag.start) * over.clientWidth > 5;
      if (drag.picks) mark(drag.start, share);
      else if (drag.moved) this.set(this.span, drag.to - (share - drag.start) * this.span);
    });
    over.addEventListener("pointerup", (event) => {
      if (!drag?.picks || !drag.moved) return;
      const [a, b] = [drag.start, shareOf(event)];
      this.set(Math.abs(a - b) * this.span, this.range()[0] + Math.max(a, b) * this.span);
    });
    over.addEventListener("lostpointercapture", () => {
      drag = null;
      mark(0, 0);
    });
    over.addEventListener("dblclick", () => this.set(this.span, null));
    const onWheel = (event) => {
      if (!event.ctrlKey) return;
      event.preventDefault();
      this.zoom(event.deltaY > 0 ? 1.2 : 1 / 1.2, shareOf(event));
    };
    over.addEventListener("wheel", onWheel, { passive: false });
  }
}
