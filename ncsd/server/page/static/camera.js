// Which part of the map is in view, and the keys and gestures that change it.

import { ARROWS, quantile, sorted } from "./plot.js";

const MARGIN_PX = 36;
const LEAST_SPAN_MS = 0.01;
const ZOOM_STEP = 1.6;
const MAX_ZOOM = 10000;
const PAN_PX = 60;
const CLICK_SLOP_PX = 4;

/** The range of the values, less any that lie far outside the rest, as a liar's do. */
function extent(values) {
  const all = sorted(values);
  const [low, high] = [quantile(all, 0.05), quantile(all, 0.95)];
  const inside = all.filter((value) => value >= low - 3 * (high - low) && value <= high + 3 * (high - low));
  return { middle: (inside[0] + inside.at(-1)) / 2, span: Math.max(inside.at(-1) - inside[0], LEAST_SPAN_MS) };
}

export class Camera {
  constructor(plot) {
    this.plot = plot;
    this.across = this.down = extent([0]);
    this.reset();
  }

  reset() {
    this.zoom = 1;
    this.offset = [0, 0];
  }

  /** Follow the fleet's extent, unless the user has zoomed in on a part of it. */
  frame(spots) {
    if (this.zoom !== 1 || !spots.length) return;
    this.across = extent(spots.map((spot) => spot.x_ms));
    this.down = extent(spots.map((spot) => spot.y_ms));
  }

  /** The pixels for a millisecond, and a function from a spot to its pixel. */
  projection() {
    const { width, height } = this.plot;
    const fit = Math.min((width - 2 * MARGIN_PX) / this.across.span, (height - 2 * MARGIN_PX) / this.down.span);
    const scale = fit * this.zoom;
    const toPixel = (spot) => [
      width / 2 + this.offset[0] + (spot.x_ms - this.across.middle) * scale,
      height / 2 + this.offset[1] + (spot.y_ms - this.down.middle) * scale,
    ];
    return { scale, toPixel };
  }

  pan(x, y) {
    this.offset = [this.offset[0] + x, this.offset[1] + y];
    this.plot.redraw();
  }

  /** Zoom about a pixel, which stays where it is. */
  magnify(factor, [x, y]) {
    const zoom = Math.min(Math.max(this.zoom * factor, 1 / ZOOM_STEP ** 4), MAX_ZOOM);
    const growth = zoom / this.zoom - 1;
    this.zoom = zoom;
    this.pan((this.offset[0] + this.plot.width / 2 - x) * growth, (this.offset[1] + this.plot.height / 2 - y) * growth);
  }

  /** Act on a key, zooming about `focus` if that spot is in view. Tells whether the key is ours. */
  press(key, focus) {
    const { width, height } = this.plot;
    const [x, y] = focus ? this.projection().toPixel(focus) : [-1, -1];
    const pivot = x >= 0 && x <= width && y >= 0 && y <= height ? [x, y] : [width / 2, height / 2];
    if (key in ARROWS) this.pan(...ARROWS[key].map((step) => -step * PAN_PX));
    else if (key === "+" || key === "=") this.magnify(ZOOM_STEP, pivot);
    else if (key === "-") this.magnify(1 / ZOOM_STEP, pivot);
    else if (key === "0") this.reset();
    else return false;
    this.plot.redraw();
    return true;
  }

  /** Drag to pan, and pinch or Ctrl-scroll to zoom. A press that does not move calls `click`. */
  followPointer(click) {
    const { canvas } = this.plot;
    let last = null;
    let travelled = 0;
    canvas.addEventListener("pointerdown", (event) => {
      [last, travelled] = [event, 0];
      canvas.setPointerCapture(event.pointerId);
    });
    canvas.addEventListener("pointermove", (event) => {
      if (event.pointerId !== last?.pointerId) return;
      const [x, y] = [event.clientX - last.clientX, event.clientY - last.clientY];
      [last, travelled] = [event, travelled + Math.hypot(x, y)];
      this.pan(x, y);
    });
    canvas.addEventListener("lostpointercapture", () => (last = null));
    canvas.addEventListener("click", (event) => travelled < CLICK_SLOP_PX && click(event));
    canvas.addEventListener("wheel", (event) => {
      if (!event.ctrlKey && !event.metaKey) return;
      event.preventDefault();
      this.magnify(Math.exp(-Math.max(-40, Math.min(event.deltaY, 40)) / 100), [event.offsetX, event.offsetY]);
    }, { passive: false });
  }
}
