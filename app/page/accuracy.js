// The errors at the saved times, as a chart and a table.

import { LOG_MARGIN, curve, frame, label, linear, logarithmic, onWidth, path } from "./axes.js";
import { byId, figure, html, scientific, svg } from "./dom.js";

const [HEIGHT, LEGEND] = [186, 60];
const KINDS = ["estimated", "exact"];
// An error this far below the tolerance, such as rounding at t = 0, does not stretch the axis.
const NEGLIGIBLE = 1e-4;

const errorOf = (snapshot, kind) => snapshot[`${kind}_error`]?.relative;

function drawChart(element, snapshots, kinds, tolerance, end) {
  const series = kinds.map((kind) => snapshots.map((s) => [s.time, errorOf(s, kind)]));
  const errors = series.flat().map(([, error]) => error).filter((error) => error != null);
  const placed = [tolerance, ...errors.filter((error) => error >= NEGLIGIBLE * tolerance)];
  const x = linear([0, end], [LOG_MARGIN, element.clientWidth - 14]);
  const y = logarithmic([Math.min(...placed), Math.max(...placed)], [HEIGHT - 42, 30]);
  const lowest = y.ticks.at(-1);
  if (errors.some((error) => error < lowest[0])) lowest[1] = `≤${lowest[1]}`;
  const marks = kinds.flatMap((kind, i) => {
    const dot = (cx, cy) => svg("circle", { class: `dot ${kind}`, cx, cy, r: 4 - i });
    const known = series[i].filter(([, error]) => error != null);
    return [
      curve(`curve ${kind}`, x, y, series[i]),
      ...known.map(([time, error]) => dot(x.pixel(time), y.pixel(error))),
      dot(LEGEND + 4 + 86 * i, 13),
      label(LEGEND + 13 + 86 * i, 14, "start", kind),
    ];
  });
  const key = LEGEND + 86 + 62 * (kinds.length - 1);
  element.replaceChildren(
    svg(
      "svg",
      { height: HEIGHT },
      ...frame(x, y, ["t", "relative error"], { grid: true, margin: LOG_MARGIN }),
      path("limit", `M${x.from} ${y.pixel(tolerance)}H${x.to}M${key} 13h16`),
      label(key + 21, 14, "start", "tolerance"),
      ...marks,
    ),
  );
}

export function showAccuracy({ snapshots, settings }, { end, steady }, signal) {
  const kinds = KINDS.filter((kind) => snapshots.some((s) => errorOf(s, kind) != null));
  const row = (tag, cells) => html("tr", {}, ...cells.map((cell) => html(tag, {}, cell)));
  const named = snapshots.some((s) => s.fields);
  const parts = snapshots.flatMap((s) => Object.entries(s.fields ?? { u: s }));
  const cells = ([name, s]) => [
    figure(s.time),
    ...(named ? [name] : []),
    ...kinds.map((kind) => scientific(errorOf(s, kind))),
    figure(s.mass, 5),
    figure(s.min, 3),
    figure(s.max, 3),
  ];
  byId("snapshots").replaceChildren(
    row("th", ["t", ...(named ? ["field"] : []), ...kinds, "mass", "min", "max"]),
    ...parts.map((part) => row("td", cells(part))),
  );
  byId("accuracy").hidden = false;
  const chart = byId("errors");
  // A steady state has one time, and the table says it all.
  chart.parentElement.hidden = Boolean(steady);
  if (!steady) onWidth(chart, () => drawChart(chart, snapshots, kinds, settings.tolerance, end), signal);
}
