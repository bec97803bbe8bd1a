// Choosing a slice of the solution, and keeping its picture up with the controls.

import { json } from "./api.js";
import { onWidth } from "./axes.js";
import { axisChoices, controlsFor, equations, owner } from "./columns.js";
import { byId, html } from "./dom.js";
import { offerDownloads } from "./downloads.js";
import { drawSlice } from "./slice.js";
import { Slider } from "./sliders.js";
import { guarded } from "./trouble.js";

// Points an axis, for a line and for a map: few while a control moves, and more once it rests.
const RESOLUTIONS = { rough: [300, 80], fine: [1000, 240] };
const REST_MS = 150;
const [PLAY_MS, FRAME_MS] = [6000, 40];

const pause = (ms) => new Promise((resume) => setTimeout(resume, ms));

const isPhaseSpace = (outline, quantity) => quantity === "u" && !outline.fields && "density" in outline.quantities;

/** How long a unit across is beside a unit up, or null if they do not compare. */
function unitRatio(outline, quantity, axes) {
  const names = outline.columns.map(({ name }) => name);
  const places = axes.map(({ name }) => names.findIndex((own) => own === name || owner(own) === name));
  if (isPhaseSpace(outline, quantity) || places.some((i) => outline.columns[i].parameter)) return null;
  if (outline.coordinates !== "geographic") return 1;
  if (places.length < 2 || places.includes(2)) return null;
  const latitudes = axes[places.indexOf(1)].coordinates;
  const narrowing = Math.cos(((latitudes[0] + latitudes.at(-1)) * Math.PI) / 360);
  return places[0] === 0 ? narrowing : 1 / narrowing;
}

export function rangeOf(numbers) {
  const known = numbers.filter((number) => number !== null);
  if (!known.length) return [0, 1];
  const [low, high] = [Math.min, Math.max].map((pick) => known.reduce((a, b) => pick(a, b)));
  const pad = 1e-3 * Math.abs(high) || 1;
  return high - low > 1e-8 * Math.abs(high) ? [low, high] : [low - pad, high + pad];
}

export class Explorer {
  /** What there is to show, as [name, label]. */
  static views({ quantities }) {
    return Object.keys(quantities).map((name) => [name, name]);
  }

  constructor(job, outline, quantity, signal) {
    Object.assign(this, { job, outline, quantity, signal });
    this.changed = guarded(() => this.update());
    this.time = new Slider({ name: "t", min: 0, max: outline.end }, () => {
      this.setPlaying(false);
      this.setTime(this.time.value);
      this.changed();
    });
    this.columns = outline.columns.filter(({ name }) => outline.quantities[quantity].includes(name));
    this.controls = controlsFor(this.columns, this.changed);
    this.version = 0;
  }

  /** Takes in how far the solve has come. A slider at its latest time moves on with it. */
  advance({ reached = [0, this.outline.end] }, snapshots) {
    const own = snapshots.map((whole) => whole.fields?.[this.quantity] ?? whole);
    const known = this.quantity === "u" || this.outline.fields;
    this.extremes = known ? own.flatMap(({ min, max }) => [min, max]) : [];
    const [before, shown] = [this.reached ?? reached, this.time.value];
    const front = [0, 1].find((side) => shown === before[side] && shown !== reached[side]);
    this.reached = reached;
    if (front === undefined || this.playback) return this.draw();
    this.time.set(reached[front]);
    this.changed();
  }

  setTime(time) {
    this.time.set(Math.max(this.reached[0], Math.min(this.reached[1], time)));
  }

  get axisChoices() {
    return axisChoices(this.columns);
  }

  get axes() {
    return [byId("across").value, byId("up").value].filter(Boolean);
  }

  /** What pictures call the quantity. */
  get symbol() {
    return this.quantity;
  }

  query() {
    const { axes } = this;
    const query = new URLSearchParams({ axes, time: this.time.value });
    if (this.quantity !== "u" || this.outline.fields) query.set("quantity", this.quantity);
    for (const pair of this.controls.flatMap(({ at }) => at)) query.append("at", pair);
    return query;
  }

  /** Keeps one request under way, so that a dragged slider never builds up a queue. */
  async update() {
    this.version++;
    this.refining?.abort();
    if (this.busy) return;
    this.busy = true;
    byId("view").ariaBusy = "true";
    try {
      for (let shown; shown !== this.version; ) {
        shown = this.version;
        await this.load("rough", this.signal);
        if (shown === this.version) await pause(REST_MS);
        if (shown === this.version) await this.refine();
      }
    } finally {
      this.busy = false;
      if (!this.signal.aborted) byId("view").ariaBusy = "false";
    }
  }

  /** The fine slice may be slow, so the next change gives it up. */
  async refine() {
    const { signal } = (this.refining = new AbortController());
    await this.load("fine", AbortSignal.any([signal, this.signal])).catch((error) => {
      if (!signal.aborted) throw error;
    });
  }

  resolution(quality) {
    return RESOLUTIONS[quality][this.axes.length - 1];
  }

  async load(quality, signal) {
    const [query, version] = [this.query(), this.version];
    query.set("resolution", this.resolution(quality));
    this.slice = await json(`v1/jobs/${this.job.id}/field?${query}`, { signal });
    const at = new Map(Object.entries(this.slice.at));
    for (const control of version === this.version ? this.controls : []) control.fill(at);
    this.draw();
  }

  draw() {
    if (!this.slice || this.signal.aborted) return;
    const { slice, outline, symbol: quantity } = this;
    const [view, caption] = [byId("view"), byId("caption")];
    const names = slice.axes.map((axis) => axis.name);
    const values = slice.values.flat();
    const probe = drawSlice(view, slice, { ...this.style(values), levelSet: outline.level_set, quantity });
    const empty = values.every((u) => u === null) ? ". This slice misses the domain." : "";
    const title = `${this.title(slice)}${empty}`;
    caption.textContent = view.ariaLabel = title;
    view.onpointerleave = () => (caption.textContent = title);
    view.onpointermove = ({ clientX, clientY }) => {
      const corner = view.getBoundingClientRect();
      const { place, u } = probe(clientX - corner.x, clientY - corner.y);
      const point = names.map((name, i) => [name, place[i]]);
      caption.textContent = u == null ? title : equations([...point, [quantity, u]]);
    };
  }

  style(values) {
    return {
      range: rangeOf(byId("rescale").checked ? values : values.concat(this.extremes)),
      unitRatio: unitRatio(this.outline, this.quantity, this.slice.axes),
    };
  }

  title({ time, axes, at }) {
    const { steady } = this.outline;
    const where = equations([...(steady ? [] : [["t", time]]), ...Object.entries(at)]);
    const subject = `${steady ? "Steady " : ""}${this.symbol}(${axes.map(({ name }) => name).join(", ")})`;
    return `${subject}${where && ` at ${where}`}`;
  }

  setPlaying(playing) {
    this.playback = playing ? Symbol("playback") : null;
    byId("play").textContent = playing ? "Pause" : "Play";
  }

  /** Runs time on to the end by the clock, so that slow slices drop frames. */
  async play() {
    this.setPlaying(true);
    const { time, playback } = this;
    const share = (time.value < this.reached[1] ? time.value : this.reached[0]) / time.max;
    const start = performance.now() - share * PLAY_MS;
    while (this.playback === playback && !this.signal.aborted) {
      this.setTime((time.max * (performance.now() - start)) / PLAY_MS);
      if (time.value === this.reached[1]) this.setPlaying(false);
      this.changed();
      await pause(FRAME_MS);
    }
  }

  chooseAxes() {
    if (byId("across").value === byId("up").value) byId("up").value = "";
    for (const option of byId("up").options) option.disabled = option.value === byId("across").value;
    for (const control of this.controls) control.chooseAxes(this.axes);
    byId("peak").hidden = this.controls.every(({ element }) => element.hidden);
    this.changed();
  }

  goToPeak() {
    for (const control of this.controls) control.forget();
    this.changed();
  }

  takeControls() {
    const { job, outline, quantity, columns } = this;
    const options = () => this.axisChoices.map(([value, label]) => html("option", { value }, label));
    const axes = columns.filter(({ parameter }) => !parameter);
    const second = axes[isPhaseSpace(outline, quantity) ? axes.length / 2 : 1];
    byId("across").replaceChildren(...options());
    byId("up").replaceChildren(html("option", { value: "" }, `${this.symbol} (a line)`), ...options());
    byId("across").value = columns[0].name;
    byId("up").value = second?.name ?? "";
    byId("sliders").replaceChildren(...[this.time, ...this.controls].map((s) => s.element));
    this.time.element.hidden = byId("play").hidden = outline.steady;
    byId("view").replaceChildren();
    byId("caption").replaceChildren();

    byId("across").onchange = byId("up").onchange = () => this.chooseAxes();
    byId("rescale").onchange = () => this.draw();
    byId("peak").onclick = () => this.goToPeak();
    byId("play").onclick = () => (this.playback ? this.setPlaying(false) : this.play());
    offerDownloads(job, outline, () => this.query());
    byId("axes").hidden = byId("scaling").hidden = false;
    byId("picking").hidden = true;
  }

  start() {
    this.takeControls();
    byId("explorer").hidden = false;
    onWidth(byId("view"), () => this.draw(), this.signal);
    this.setPlaying(false);
    this.chooseAxes();
  }
}

/**
 * Each quantity has its own columns, so choosing one starts a new explorer at the same time.
 * Returns a function that takes a later outline and snapshots of the job.
 */
export function explore(job, outline, snapshots, signal, Kind) {
  const [choice, views] = [byId("quantity"), Kind.views(outline)];
  choice.replaceChildren(...views.map(([value, label]) => html("option", { value }, label)));
  byId("show").hidden = views.length === 1;
  let explorer, shown;
  choice.onchange = () => {
    const time = explorer?.time.value ?? (outline.backward ? 0 : outline.end);
    shown?.abort();
    shown = new AbortController();
    const both = AbortSignal.any([shown.signal, signal]);
    explorer = new Kind(job, outline, choice.value, both);
    explorer.advance(outline, snapshots);
    explorer.setTime(time);
    explorer.start();
  };
  choice.onchange();
  return (...news) => {
    [outline, snapshots] = news;
    explorer.advance(outline, snapshots);
  };
}
