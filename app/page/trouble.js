// Telling the user what went wrong, and asking for a key when that is the cure.

import { byId } from "./dom.js";

export function showKeyForm(shown) {
  byId("key-form").hidden = !shown;
  byId("key-toggle").setAttribute("aria-expanded", shown);
  if (shown) byId("key").focus();
}

export function report(error) {
  if (error.name === "AbortError") return;
  const locked = error.status === 401;
  byId("trouble").textContent = locked
    ? "This service needs a valid API key. Its operator makes one with “nsl keys create”."
    : error.message;
  byId("trouble").hidden = false;
  if (locked) showKeyForm(true);
}

/** Wraps an event's handler, so that its failure is shown until the user's next action. */
export const guarded = (action) => async (event) => {
  if (event?.type === "submit") event.preventDefault();
  byId("trouble").hidden = true;
  try {
    await action(event);
  } catch (error) {
    report(error);
  }
};
