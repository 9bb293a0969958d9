// What the map and the heat map share: a sharp canvas that redraws when needed, and a tooltip.

import { setText } from "./dom.js";

export const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };

export class Plot {
  /** `draw` gets the context, in CSS pixels, and a function from a CSS variable to its colour. */
  constructor(section, draw) {
    this.canvas = section.querySelector("canvas");
    this.tip = section.querySelector(".tip");
    this.draw = draw;
    this.pending = false;
    new ResizeObserver(() => this.redraw()).observe(this.canvas);
    matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => this.redraw());
  }

  get width() {
    return this.canvas.clientWidth;
  }

  get height() {
    return this.canvas.clientHeight;
  }

  redraw() {
    if (this.pending) return;
    this.pending = true;
    requestAnimationFrame(() => {
      this.pending = false;
      if (this.width) this.paint();
    });
  }

  paint() {
    this.canvas.width = Math.round(this.width * devicePixelRatio);
    this.canvas.height = Math.round(this.height * devicePixelRatio);
    const context = this.canvas.getContext("2d");
    const style = getComputedStyle(this.canvas);
    context.scale(devicePixelRatio, devicePixelRatio);
    context.font = `500 12px ${style.fontFamily}`;
    context.textBaseline = "middle";
    this.draw(context, (variable) => style.getPropertyValue(variable));
  }

  showTip(text, x, y) {
    this.tip.hidden = false;
    setText(this.tip, text);
    const { offsetWidth, offsetHeight } = this.tip;
    this.tip.style.left = `${Math.max(0, Math.min(x - offsetWidth / 2, this.width - offsetWidth))}px`;
    this.tip.style.top = `${y - offsetHeight - 12}px`;
  }

  hideTip() {
    this.tip.hidden = true;
  }
}

export const quantile = (sorted, share) => sorted[Math.round(share * (sorted.length - 1))];
export const sorted = (values) => Float64Array.from(values).sort();
