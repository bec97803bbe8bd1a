// Drawing an answer of /field: a line for one axis, a heat map for two.

import { curve, frame, label, linear, path } from "./axes.js";
import { colouring } from "./colours.js";
import { wall, zeroContour } from "./contour.js";
import { html, svg } from "./dom.js";

const [LEFT, TOP, BOTTOM, BAR_ROOM, BAR_WIDTH] = [60, 22, 44, 76, 12];
const MAX_HEIGHT = 420;
// Two axes of space keep their proportions, unless one is this much longer than the other.
const MAX_STRETCH = 3;

const ends = (numbers) => [numbers[0], numbers.at(-1)];

/** A canvas of columns × rows pixels over two scales, whose ends are at pixels' centres. */
function raster(x, y, columns, rows, colourAt) {
  const source = html("canvas", { width: columns, height: rows });
  const image = new ImageData(columns, rows);
  for (let i = 0; i < columns; i++) {
    for (let j = 0; j < rows; j++) {
      const colour = colourAt(i, j);
      if (colour) image.data.set([...colour, 255], 4 * ((rows - 1 - j) * columns + i));
    }
  }
  source.getContext("2d").putImageData(image, 0, 0);
  const [width, height] = [x.to - x.from, y.from - y.to];
  const canvas = html("canvas", { width, height });
  canvas.getContext("2d").drawImage(source, 0.5, 0.5, columns - 1, rows - 1, 0, 0, width, height);
  Object.assign(canvas.style, { left: `${x.from}px`, top: `${y.to}px` });
  return canvas;
}

function colourBar(left, pixels, range, colour, quantity) {
  const u = linear(range, pixels, 55);
  const [right, rows] = [left + BAR_WIDTH, u.from - u.to];
  const canvas = raster({ from: left, to: right }, u, 2, rows, (_, j) => colour(u.value(u.from - j)));
  const marks = u.ticks.flatMap(([value, words]) => [
    path("frame", `M${right} ${u.pixel(value)}h3`),
    label(right + 6, u.pixel(value), "start", words),
  ]);
  marks.push(label(left + BAR_WIDTH / 2, u.to - 12, "middle", quantity, { class: "title" }));
  return { canvas, marks };
}

function nearest(coordinates, value) {
  const [first, last] = ends(coordinates);
  return Math.round(((value - first) / (last - first)) * (coordinates.length - 1));
}

function drawLine(element, { axes: [axis], values }, { range: [low, high], levelSet, quantity }) {
  const width = element.clientWidth;
  const height = Math.min(MAX_HEIGHT, Math.round(0.7 * width));
  const margin = 0.05 * (high - low);
  const x = linear(ends(axis.coordinates), [LEFT, width - 14]);
  const y = linear([low - margin, high + margin], [TOP + height, TOP], 60);
  const zero = levelSet && low < 0 && high > 0;
  element.replaceChildren(
    svg(
      "svg",
      { height: TOP + height + BOTTOM },
      ...frame(x, y, [axis.name, quantity], { grid: true }),
      ...(zero ? [path("limit", `M${x.from} ${y.pixel(0)}H${x.to}`)] : []),
      curve("curve", x, y, axis.coordinates.map((place, i) => [place, values[i]])),
    ),
  );
  return (across) => {
    const i = nearest(axis.coordinates, x.value(across));
    return { place: [axis.coordinates[i]], u: values[i] };
  };
}

function drawMap(element, { axes, values }, { range, levelSet, unitRatio, quantity }) {
  const [xs, ys] = axes.map((axis) => axis.coordinates);
  const natural = (unitRatio * (xs.at(-1) - xs[0])) / (ys.at(-1) - ys[0]);
  const aspect = unitRatio && Math.max(natural, 1 / natural) <= MAX_STRETCH ? natural : 1.15;
  const room = element.clientWidth - LEFT - BAR_ROOM;
  const height = Math.round(Math.min(MAX_HEIGHT, room / aspect));
  const width = Math.round(height * aspect);
  const left = LEFT + Math.round((room - width) / 2);
  const x = linear(ends(xs), [left, left + width]);
  const y = linear(ends(ys), [TOP + height, TOP]);
  const colour = colouring(range, levelSet);
  const bar = colourBar(x.to + 14, [y.from, y.to], range, colour, quantity);
  const pixels = ([a, b]) => `${x.pixel(a)} ${y.pixel(b)}`;
  const strokes = (segments) => segments.map(([a, b]) => `M${pixels(a)}L${pixels(b)}`).join("");
  element.replaceChildren(
    raster(x, y, xs.length, ys.length, (i, j) => values[i][j] !== null && colour(values[i][j])),
    bar.canvas,
    svg(
      "svg",
      { height: TOP + height + BOTTOM },
      path("wall", strokes(wall(xs, ys, values))),
      path("zero", strokes(levelSet ? zeroContour(xs, ys, values) : [])),
      ...frame(x, y, axes.map((axis) => axis.name), { grid: false }),
      ...bar.marks,
    ),
  );
  return (across, down) => {
    const [i, j] = [nearest(xs, x.value(across)), nearest(ys, y.value(down))];
    return { place: [xs[i], ys[j]], u: values[i]?.[j] };
  };
}

/** Draws the slice, and returns a function from a pixel to the nearest { place, u }. */
export const drawSlice = (element, slice, style) =>
  (slice.axes.length === 1 ? drawLine : drawMap)(element, slice, style);
