// Joins the parts. The address holds the open job's id, so reloading and Back both work.

import { useKey } from "./api.js";
import { byId } from "./dom.js";
import { listExamples, openProblemOf, startEditor } from "./editor.js";
import { closeJob, listJobs, openJob } from "./job.js";
import { guarded, showKeyForm } from "./trouble.js";

const jobId = () => /^#([0-9a-f]{32})$/.exec(location.hash)?.[1];
let visit = new AbortController();

async function navigate() {
  visit.abort();
  visit = new AbortController();
  closeJob();
  const id = jobId();
  const opening = id ? [openJob(id, visit.signal), openProblemOf(id, visit.signal)] : [];
  await Promise.all([listJobs(), ...opening]);
}

const start = () => Promise.all([listExamples({ openFirst: !jobId() }), navigate()]);

startEditor((job) => (location.hash = job.id));
window.onhashchange = guarded(navigate);
byId("key-toggle").onclick = () => showKeyForm(byId("key-form").hidden);
byId("key-form").onsubmit = guarded(() => {
  useKey(byId("key").value.trim());
  showKeyForm(false);
  byId("example").focus();
  return start();
});
guarded(start)();
