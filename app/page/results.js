// What the open job has given, kept up with it while it runs.

import { showAccuracy } from "./accuracy.js";
import { json } from "./api.js";
import { DensityExplorer } from "./density.js";
import { byId, duration } from "./dom.js";
import { Explorer, explore } from "./explorer.js";
import { showPlasma } from "./plasma.js";

// Each look takes time from the solver, so a pause follows: so long, or so many times the look.
const [PAUSE_MS, PAUSE_FACTOR] = [2000, 10];

export class Results {
  constructor(signal) {
    this.signal = signal;
    this.exploring = new AbortController();
    this.nextLook = 0;
  }

  /** Never fails, since a later look will make up for this one. */
  showSoFar(job) {
    const start = performance.now();
    if (this.looking || start < this.nextLook) return;
    this.looking = this.show(job)
      .catch(() => {})
      .finally(() => {
        const now = performance.now();
        this.nextLook = now + Math.max(PAUSE_MS, PAUSE_FACTOR * (now - start));
        this.looking = null;
      });
  }

  async showLast(job) {
    await this.looking;
    const { settings, solve_seconds: seconds } = await this.show(job);
    if (job.status !== "succeeded") return;
    const weights = settings.network?.weights;
    const size = weights ? `, ${weights.toLocaleString("en")} weights` : "";
    byId("stage").textContent = `Solved in ${duration(seconds)}${size}`;
  }

  async show(job) {
    const get = (part) => json(`v1/jobs/${job.id}/${part}`, { signal: this.signal });
    const [outline, metrics] = await Promise.all([get("outline"), get("metrics?partial=true")]);
    const until = ({ signal }) => AbortSignal.any([signal, this.signal]);
    this.charting?.abort();
    this.charting = new AbortController();
    if (metrics.snapshots.length) showAccuracy(metrics, outline, until(this.charting));
    if (metrics.steps.length) showPlasma(metrics.steps, outline.end, until(this.charting));
    // The service gives values of a failed job only where a nonlinear solution has broken down.
    if (job.status === "failed" && !outline.fields) {
      this.exploring.abort();
      byId("explorer").hidden = true;
      return metrics;
    }
    if (outline.reached?.length === 0) return metrics;
    const Kind = outline.density ? DensityExplorer : Explorer;
    if (this.advance) this.advance(outline, metrics.snapshots);
    else this.advance = explore(job, outline, metrics.snapshots, until(this.exploring), Kind);
    return metrics;
  }
}
