// How the heat map marks cuts and loss. Each mark has a texture, so none rests on its colour.

const TILE_PX = 7;
const RED = "#e8304f";

function stripe(context, colour, width, slopes) {
  Object.assign(context, { strokeStyle: colour, lineWidth: width });
  for (const slope of slopes) {
    for (const x of [-TILE_PX, 0, TILE_PX]) {
      context.moveTo(x, slope > 0 ? TILE_PX : 0);
      context.lineTo(x + TILE_PX, slope > 0 ? 0 : TILE_PX);
    }
  }
  context.stroke();
}

function fill(context, colour) {
  context.fillStyle = colour;
  context.fillRect(0, 0, TILE_PX, TILE_PX);
}

// The key in network.css draws the same.
const PAINTERS = {
  unreachable(context) {
    fill(context, RED);
    stripe(context, "#2b0008", 1.1, [1, -1]);
  },
  suspect(context) {
    fill(context, "#fff");
    stripe(context, RED, 1.6, [1]);
  },
  lossy(context) {
    Object.assign(context, { fillStyle: "#ff9a1f", strokeStyle: "#3d1d00", lineWidth: 0.8 });
    context.arc(TILE_PX / 2, TILE_PX / 2, 2, 0, 2 * Math.PI);
    context.fill();
    context.stroke();
  },
};

export const MARKS = Object.keys(PAINTERS);

export function patternOf(mark, context) {
  const side = Math.round(TILE_PX * devicePixelRatio);
  const tile = new OffscreenCanvas(side, side).getContext("2d");
  tile.scale(side / TILE_PX, side / TILE_PX);
  PAINTERS[mark](tile);
  const pattern = context.createPattern(tile.canvas, "repeat");
  pattern.setTransform(new DOMMatrix().scale(1 / devicePixelRatio));
  return pattern;
}
