// What every chart has: scales, ticks and a frame.

import { figure, svg } from "./dom.js";

function roundTicks(low, high, count) {
  const rough = (high - low) / count;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= 0.8 * rough);
  const first = Math.ceil(low / step - 0.005);
  const length = Math.floor(high / step + 0.005) - first + 1;
  return Array.from({ length }, (_, i) => (first + i) * step);
}

/** Maps [low, high] to the pixels [from, to], with a tick about every `spacing` pixels. */
export function linear([low, high], [from, to], spacing = 80) {
  const count = Math.max(2, Math.abs(to - from) / spacing);
  return {
    from,
    to,
    pixel: (value) => from + ((value - low) / (high - low)) * (to - from),
    value: (pixel) => low + ((pixel - from) / (to - from)) * (high - low),
    ticks: roundTicks(low, high, count).map((value) => [value, figure(value, 10)]),
  };
}

/** The pixels to the left of a logarithmic axis, for a tick such as ≤1e−10 and for its name. */
export const LOG_MARGIN = 78;

/** As `linear`, over whole decades that hold [low, high]. Lower values lie on the lowest tick. */
export function logarithmic([low, high], pixels) {
  const last = Math.ceil(Math.log10(high) + 0.05);
  const span = last - Math.floor(Math.log10(low) - 0.05);
  const stride = Math.ceil(span / 5);
  const first = last - stride * Math.ceil(span / stride);
  const decades = linear([first, last], pixels);
  const ticks = [];
  for (let power = last; power >= first; power -= stride) {
    ticks.push([10 ** power, `1e${power}`.replace("-", "−")]);
  }
  return { ...decades, pixel: (value) => decades.pixel(Math.max(first, Math.log10(value))), ticks };
}

export const label = (x, y, anchor, words, more = {}) =>
  svg("text", { x, y, "text-anchor": anchor, "dominant-baseline": "middle", ...more }, words);

export const path = (kind, d) => svg("path", { class: kind, d });

/** The ticks and names of two scales, with grid lines or else a box. */
export function frame(x, y, [xName, yName], { grid, margin = 60 }) {
  const across = x.ticks.flatMap(([value, words]) => [
    path("frame", `M${x.pixel(value)} ${y.from}v4`),
    label(x.pixel(value), y.from + 15, "middle", words),
  ]);
  const up = y.ticks.flatMap(([value, words]) => [
    path(grid ? "grid" : "frame", `M${x.from} ${y.pixel(value)}H${grid ? x.to : x.from - 4}`),
    label(x.from - 8, y.pixel(value), "end", words),
  ]);
  const turned = `translate(${x.from - margin + 8} ${(y.from + y.to) / 2}) rotate(-90)`;
  return [
    ...across,
    ...up,
    path("frame", `M${x.from} ${y.from}H${x.to}${grid ? "" : `V${y.to}H${x.from}Z`}`),
    label((x.from + x.to) / 2, y.from + 33, "middle", xName, { class: "title" }),
    label(0, 0, "middle", yName, { class: "title", transform: turned }),
  ];
}

/** A line through [x, y] pairs, broken wherever y is null. */
export function curve(kind, x, y, pairs) {
  const moves = pairs.map(([a, b], i) => {
    if (b == null) return "";
    return `${pairs[i - 1]?.[1] == null ? "M" : "L"}${x.pixel(a)} ${y.pixel(b)}`;
  });
  return path(kind, moves.join(""));
}

/** Calls `draw` whenever the element's width changes, until the signal. */
export function onWidth(element, draw, signal) {
  let width;
  const observer = new ResizeObserver(() => {
    if (element.clientWidth && element.clientWidth !== width) requestAnimationFrame(draw);
    width = element.clientWidth;
  });
  observer.observe(element);
  signal.addEventListener("abort", () => observer.disconnect());
}
