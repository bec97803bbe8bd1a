// The electric energy of a Vlasov-Poisson solve, and how well its integrals were kept.

import { LOG_MARGIN, curve, frame, linear, logarithmic, onWidth } from "./axes.js";
import { byId, scientific, svg } from "./dom.js";

const HEIGHT = 210;
const CONSERVED = { mass: "mass", total_energy: "total energy", l2_norm: "L² norm" };

function drawChart(element, steps, end) {
  // A logarithmic axis has no place for an energy of zero.
  const pairs = steps.map((step) => [step.time, step.electric_energy || null]);
  const known = pairs.map(([, energy]) => energy).filter(Boolean);
  const range = known.length ? [Math.min, Math.max].map((f) => known.reduce((a, b) => f(a, b))) : [1, 1];
  const x = linear([0, end], [LOG_MARGIN, element.clientWidth - 14]);
  const y = logarithmic(range, [HEIGHT - 42, 10]);
  const axes = frame(x, y, ["t", "energy"], { grid: true, margin: LOG_MARGIN });
  element.replaceChildren(svg("svg", { height: HEIGHT }, ...axes, curve("curve", x, y, pairs)));
}

export function showPlasma(steps, end, signal) {
  if (!("electric_energy" in steps[0])) return;
  const drift = (key) => steps.reduce((most, s) => Math.max(most, Math.abs(s[key] / steps[0][key] - 1)), 0);
  const drifts = Object.entries(CONSERVED).map(([key, words]) => `${words} ${scientific(drift(key))}`);
  byId("conserved").textContent = `Largest relative change: ${drifts.join(", ")}.`;
  byId("plasma").hidden = false;
  const chart = byId("energy");
  onWidth(chart, () => drawChart(chart, steps, end), signal);
}
