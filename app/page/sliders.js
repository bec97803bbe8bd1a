// A labelled slider over a range of numbers.

import { figure, html } from "./dom.js";

// An arrow key moves one notch, and Page Up a tenth of the range.
const NOTCHES = 100;
let made = 0;

export class Slider {
  constructor({ name, min, max }, onMove) {
    const id = `slider-${made++}`;
    Object.assign(this, { name, min, max });
    this.input = html("input", { id, type: "range", min: 0, max: NOTCHES });
    this.reading = html("span", { "aria-hidden": true });
    const caption = html("label", { for: id }, name);
    this.element = html("div", { class: "slider" }, caption, this.reading, this.input);
    this.input.oninput = () => {
      const share = this.input.valueAsNumber / NOTCHES;
      this.set(min * (1 - share) + max * share);
      onMove();
    };
  }

  /** The value is kept exactly, even where the thumb can only come near it. */
  set(value) {
    this.value = value;
    this.input.value = (NOTCHES * (value - this.min)) / (this.max - this.min);
    this.reading.textContent = figure(value);
    this.input.setAttribute("aria-valuetext", figure(value));
  }
}
