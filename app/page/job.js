// The open job's progress, and the list of recent ones.

import { follow, json, request } from "./api.js";
import { byId, duration, figure, html } from "./dom.js";
import { Results } from "./results.js";
import { guarded } from "./trouble.js";

const RECENT = 6;
const WHEN = new Intl.DateTimeFormat(undefined, { dateStyle: "short", timeStyle: "short" });

const nameOf = (job) => job.name || `Job ${job.id.slice(0, 8)}`;

function badgeOf({ status, converged }) {
  const missed = status === "succeeded" && converged === false;
  return missed ? ["badge warn", "missed its tolerance"] : [`badge ${status}`, status];
}

export async function listJobs() {
  const { jobs } = await json(`v1/jobs?limit=${RECENT}`);
  const item = (job) => {
    const [tone, label] = badgeOf(job);
    const href = `#${job.id}`;
    const link = html(
      "a",
      { href, "aria-current": href === location.hash },
      html("span", { class: "name" }, nameOf(job)),
      html("span", { class: tone }, label),
      html("time", { datetime: job.created_at }, WHEN.format(new Date(job.created_at))),
    );
    return html("li", {}, link);
  };
  byId("jobs").replaceChildren(...jobs.map(item));
  byId("history").hidden = !jobs.length;
}

function stageOf({ status, waiting_for, progress: { fraction, time, eta_seconds } }) {
  if (status === "queued") return `Waiting for: ${waiting_for}`;
  if (status === "succeeded") return "";
  if (status !== "running") return `Stopped at t = ${figure(time)}`;
  const left = eta_seconds == null ? "" : `, about ${duration(eta_seconds)} left`;
  return `${Math.round(100 * fraction)}%, t = ${figure(time)}${left}`;
}

function showJob(job) {
  const [tone, label] = badgeOf(job);
  const note = (kind, words) => html("li", { class: `note ${kind}` }, words);
  byId("job-name").textContent = nameOf(job);
  byId("status").className = tone;
  // A screen reader would announce even an unchanged status.
  if (byId("status").textContent !== label) byId("status").textContent = label;
  byId("stage").textContent = stageOf(job);
  byId("progress").value = job.progress.fraction;
  byId("progress").hidden = byId("cancel").hidden = Boolean(job.finished_at);
  byId("notes").replaceChildren(
    ...(job.error ? [note("bad", job.error)] : []),
    ...job.warnings.map((warning) => note("warn", warning)),
  );
  if (byId("job").hidden) {
    byId("welcome").hidden = true;
    byId("job").hidden = false;
    byId("job-name").focus();
  }
}

export function closeJob() {
  for (const part of ["job", "explorer", "plasma", "accuracy"]) byId(part).hidden = true;
  byId("welcome").hidden = false;
}

export async function openJob(id, signal) {
  byId("cancel").onclick = guarded(() => request(`v1/jobs/${id}/cancel`, { method: "POST" }));
  const results = new Results(signal);
  let job;
  for await (const news of follow(id, signal)) {
    if (!news) {
      byId("stage").textContent = "The service does not answer. Trying again…";
      continue;
    }
    showJob(news);
    if (job && job.status !== news.status) await listJobs();
    job = news;
    if (job.attempt && !job.finished_at) results.showSoFar(job);
  }
  await results.showLast(job);
}
