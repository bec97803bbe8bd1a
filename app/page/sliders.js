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
      this.share = this.input.valueAsNumber / NOTCHES;
      onMove();
    };
  }

  /** How far along its range the value is, from 0 to 1. */
  get share() {
    return (this.value - this.min) / (this.max - this.min);
  }

  set share(share) {
    this.set(this.min * (1 - share) + this.max * share);
  }

  /** The value is kept exactly, even where the thumb can only come near it. */
  set(value, reading = figure(value)) {
    this.value = value;
    this.input.value = NOTCHES * this.share;
    this.reading.textContent = reading;
    this.input.setAttribute("aria-valuetext", reading);
  }
}
