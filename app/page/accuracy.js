// The errors at the saved times, as a chart and a table.

import { curve, frame, label, linear, logarithmic, onWidth, path } from "./axes.js";
import { byId, figure, html, scientific, svg } from "./dom.js";

const HEIGHT = 186;
const KINDS = ["estimated", "exact"];

const errorOf = (snapshot, kind) => snapshot[`${kind}_error`]?.relative;

function drawChart(element, snapshots, kinds, tolerance) {
  // A logarithmic axis has no place for an error of zero.
  const series = kinds.map((kind) => snapshots.map((s) => [s.time, errorOf(s, kind) || null]));
  const errors = [tolerance, ...series.flat().map(([, error]) => error).filter(Boolean)];
  const x = linear([0, snapshots.at(-1).time], [60, element.clientWidth - 14]);
  const y = logarithmic([Math.min(...errors), Math.max(...errors)], [HEIGHT - 42, 30]);
  const marks = kinds.flatMap((kind, i) => {
    const dot = (cx, cy) => svg("circle", { class: `dot ${kind}`, cx, cy, r: 4 - i });
    const known = series[i].filter(([, error]) => error);
    return [
      curve(`curve ${kind}`, x, y, series[i]),
      ...known.map(([time, error]) => dot(x.pixel(time), y.pixel(error))),
      dot(x.from + 4 + 86 * i, 13),
      label(x.from + 13 + 86 * i, 14, "start", kind),
    ];
  });
  const key = x.from + 86 + 62 * (kinds.length - 1);
  element.replaceChildren(
    svg(
      "svg",
      { height: HEIGHT },
      ...frame(x, y, ["t", "relative error"], { grid: true }),
      path("limit", `M${x.from} ${y.pixel(tolerance)}H${x.to}M${key} 13h16`),
      label(key + 21, 14, "start", "tolerance"),
      ...marks,
    ),
  );
}

export function showAccuracy({ snapshots, settings }, signal) {
  const kinds = KINDS.filter((kind) => snapshots.some((s) => errorOf(s, kind) != null));
  const row = (tag, cells) => html("tr", {}, ...cells.map((cell) => html(tag, {}, cell)));
  const cells = (s) => [
    figure(s.time),
    ...kinds.map((kind) => scientific(errorOf(s, kind))),
    figure(s.mass, 5),
    figure(s.min, 3),
    figure(s.max, 3),
  ];
  byId("snapshots").replaceChildren(
    row("th", ["t", ...kinds, "mass", "min", "max"]),
    ...snapshots.map((snapshot) => row("td", cells(snapshot))),
  );
  byId("accuracy").hidden = false;
  const chart = byId("errors");
  // A steady state has one time, and the table says it all.
  chart.parentElement.hidden = snapshots.length === 1;
  if (snapshots.length > 1) onWidth(chart, () => drawChart(chart, snapshots, kinds, settings.tolerance), signal);
}
