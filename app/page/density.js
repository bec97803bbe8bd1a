// Exploring a density: its marginals, a corner plot of chosen columns, and slices through its peak.

import { request } from "./api.js";
import { controlsFor, equations } from "./columns.js";
import { byId, figure, html } from "./dom.js";
import { Explorer, rangeOf } from "./explorer.js";

const [FIRST_PICKS, MOST_PICKS] = [4, 8];
// More axes than this are counted, not named.
const MAX_LISTED = 3;
// Each point of a marginal takes many draws, so a line that follows a slider has few.
const ROUGH_LINE = 64;

export class DensityExplorer extends Explorer {
  static views({ columns }) {
    if (columns.filter(({ parameter }) => !parameter).length === 1) return [["marginal", "u"], ["log", "log u"]];
    return [
      ["marginal", "Marginals"],
      ["corner", "Corner plot"],
      ["slice", "u through the peak"],
      ["log", "log u through the peak"],
    ];
  }

  constructor(job, outline, view, signal) {
    super(job, outline, view === "log" ? "log" : "u", signal);
    this.view = view;
    // An open axis has no range for a slider, and the service chooses where to look along it.
    this.controls = controlsFor(this.columns.filter(({ parameter }) => parameter), this.changed);
    // A corner plot is a picture, which cannot tell the sliders what the service chose.
    const middles = new Map(this.columns.map(({ name, min, max }) => [name, (min + max) / 2]));
    for (const control of this.controls) {
      control.chooseAxes([]);
      control.fill(middles);
    }
  }

  get isCorner() {
    return this.view === "corner";
  }

  get symbol() {
    return this.view === "log" ? "log u" : "u";
  }

  get axisChoices() {
    return this.columns.map(({ name }) => [name, name]);
  }

  get axes() {
    if (!this.isCorner) return super.axes;
    return [...byId("picks").querySelectorAll(":checked")].map(({ value }) => value);
  }

  /** A density's height changes too much over time, and between its marginals, for one scale. */
  style(values) {
    return { range: rangeOf(values), unitRatio: null };
  }

  resolution(quality) {
    const drawn = this.view === "marginal" && this.columns.filter(({ parameter }) => !parameter).length > 1;
    return drawn && quality === "rough" && this.axes.length === 1 ? ROUGH_LINE : super.resolution(quality);
  }

  query() {
    const query = super.query();
    if (this.isCorner) query.set("view", "corner");
    if (this.view === "slice") query.set("marginal", false);
    return query;
  }

  title({ time, axes, at, over, error }) {
    if (!over) return super.title({ time, axes, at });
    const others = over.length > MAX_LISTED ? `${over.length} axes` : over.join(", ");
    const marginal = `marginal over ${others}${error ? `, sampling error ${figure(100 * error, 2)} %` : ""}`;
    return `${super.title({ time, axes, at })}: ${marginal}`;
  }

  takeControls() {
    super.takeControls();
    const names = this.columns.filter(({ parameter }) => !parameter).map(({ name }) => name);
    const pick = (value, i) => {
      const box = html("input", { type: "checkbox", value, onchange: () => this.chooseAxes() });
      box.checked = i < FIRST_PICKS;
      return html("label", {}, box, ` ${value}`);
    };
    byId("picks").replaceChildren(...(this.isCorner ? names.map(pick) : []));
    byId("picking").hidden = !this.isCorner;
    byId("axes").hidden = this.isCorner;
    byId("play").hidden ||= this.isCorner;
    byId("scaling").hidden = true;
    // The corner plot is a PNG alone.
    for (const element of this.isCorner ? byId("downloads").querySelectorAll(".of-slice") : []) {
      element.hidden = true;
    }
  }

  chooseAxes() {
    const count = this.axes.length;
    for (const box of byId("picks").querySelectorAll("input")) {
      box.disabled = box.checked ? count === 1 : count === MOST_PICKS;
    }
    super.chooseAxes();
    byId("peak").hidden = true;
  }

  /** A corner plot has no rough version, so it waits until the controls rest. */
  async load(quality, signal) {
    if (!this.isCorner) return super.load(quality, signal);
    if (quality === "rough") return;
    const [axes, time] = [this.axes, this.time.value];
    const response = await request(`v1/jobs/${this.job.id}/plot?${this.query()}`, { signal });
    // The page's security policy admits no image from a blob, but a canvas can draw one.
    const picture = await createImageBitmap(await response.blob());
    if (signal.aborted) return;
    const canvas = html("canvas", { class: "picture", width: picture.width, height: picture.height });
    canvas.getContext("2d").drawImage(picture, 0, 0);
    const view = byId("view");
    view.replaceChildren(canvas);
    view.onpointermove = view.onpointerleave = null;
    const when = this.outline.steady ? "" : ` at ${equations([["t", time]])}`;
    byId("caption").textContent = view.ariaLabel = `Marginals of ${axes.join(", ")}${when}`;
  }
}
