// The sliders that fix the columns of a slice. A vector has one, and its entries' on request.

import { figure, html } from "./dom.js";
import { Slider } from "./sliders.js";

// More entries of a vector than this are not listed one by one.
const MAX_LISTED_ENTRIES = 3;

/** The axis or parameter that a column belongs to: x for x[3]. */
export const owner = (name) => name.replace(/\[\d+\]$/, "");

function byOwner(items, nameOf) {
  const groups = new Map();
  for (const item of items) {
    const name = owner(nameOf(item));
    groups.set(name, [...(groups.get(name) ?? []), item]);
  }
  return [...groups];
}

function span(values) {
  const [low, high] = [Math.min(...values), Math.max(...values)].map((value) => figure(value));
  return low === high ? low : `${low} to ${high}`;
}

/** Names and values as text, with a long vector as the span of its entries. */
export function equations(pairs) {
  const parts = byOwner(pairs, ([name]) => name).flatMap(([name, own]) =>
    own.length > MAX_LISTED_ENTRIES
      ? `${name} = ${span(own.map(([, value]) => value))}`
      : own.map(([entry, value]) => `${entry} = ${figure(value)}`),
  );
  return parts.join(",  ");
}

/** The choices of a slice's axis, as [name, label]. A vector's entries can move together. */
export function axisChoices(columns) {
  return byOwner(columns, ({ name }) => name).flatMap(([name, own]) => {
    const entries = own.map((column) => [column.name, column.name]);
    const [low, high] = [Math.max(...own.map((c) => c.min)), Math.min(...own.map((c) => c.max))];
    return own.length > 1 && low < high ? [[name, `${name}, all entries`], ...entries] : entries;
  });
}

/** One axis or parameter. A slider without a value is left to the service, which finds the peak. */
class Control {
  constructor(name, columns, onMove) {
    this.name = name;
    this.moved = () => {
      this.refresh();
      onMove();
    };
    this.sliders = columns.map((column) => new Slider(column, this.moved));
    this.element = html("div", {}, ...this.sliders.map((slider) => slider.element));
    this.fixed = [];
  }

  /** Hides the sliders of the columns along which the slice runs. */
  chooseAxes(axes) {
    this.fixed = axes.includes(this.name) ? [] : this.sliders.filter(({ name }) => !axes.includes(name));
    for (const slider of this.sliders) slider.element.hidden = !this.fixed.includes(slider);
    this.element.hidden = !this.fixed.length;
    this.refresh();
  }

  get known() {
    return this.fixed.filter(({ value }) => value !== undefined);
  }

  /** Its entries of a query's `at`. */
  get at() {
    return this.known.map(({ name, value }) => `${name}:${value}`);
  }

  /** Takes the values that the service chose. */
  fill(at) {
    for (const slider of this.fixed) {
      if (slider.value === undefined && at.has(slider.name)) slider.set(at.get(slider.name));
    }
    this.refresh();
  }

  forget() {
    for (const slider of this.sliders) slider.value = undefined;
  }

  refresh() {}
}

/** Its own slider puts every entry at the same share of that entry's range. */
class VectorControl extends Control {
  constructor(name, columns, onMove) {
    super(name, columns, onMove);
    this.whole = new Slider({ name, min: 0, max: 1 }, () => {
      for (const slider of this.sliders) slider.share = this.whole.value;
      this.moved();
    });
    const summary = html("summary", {}, `Single entries of ${name}`);
    this.element.append(this.whole.element, html("details", {}, summary, ...this.element.children));
  }

  /** One list, since a pair for each of hundreds of entries is more than a proxy takes in a URL. */
  get at() {
    if (!this.known.length) return [];
    for (const slider of this.sliders) if (slider.value === undefined) slider.share = this.whole.value;
    return [`${this.name}:${this.sliders.map(({ value }) => value)}`];
  }

  refresh() {
    const { known } = this;
    if (!known.length) return;
    const share = known.reduce((sum, slider) => sum + slider.share, 0) / known.length;
    this.whole.set(Math.min(share, 1), span(known.map(({ value }) => value)));
  }
}

export const controlsFor = (columns, onMove) =>
  byOwner(columns, ({ name }) => name).map(
    ([name, own]) => new (own.length > 1 ? VectorControl : Control)(name, own, onMove),
  );
