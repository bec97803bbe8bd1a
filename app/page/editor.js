// The problem: picking an example, editing, checking and posting.

import { json, request } from "./api.js";
import { byId, html } from "./dom.js";
import { namesFiles, startFiles, withTables } from "./files.js";
import { layOut, locate } from "./source.js";
import { guarded } from "./trouble.js";

// A longer problem is mostly tables, and would make typing slow.
const MAX_REOPENED_CHARACTERS = 200_000;

const text = byId("text");
const picker = byId("example");
let summaries = new Map();
let edited = false;

function backdropLines(faults) {
  const lines = document.createDocumentFragment();
  let offset = 0;
  for (const line of text.value.split("\n")) {
    const parts = [];
    let done = 0;
    for (const { start, end } of faults) {
      const [from, to] = [Math.max(start - offset, done), Math.min(end - offset, line.length)];
      if (from >= to) continue;
      parts.push(line.slice(done, from), html("mark", {}, line.slice(from, to)));
      done = to;
    }
    lines.append(html("div", {}, ...parts, line.slice(done)));
    offset += line.length + 1;
  }
  return lines;
}

function goTo({ start, line }) {
  text.focus({ preventScroll: true });
  text.setSelectionRange(start, start);
  byId("backdrop").children[line - 1]?.scrollIntoView({ block: "nearest" });
}

function faultItem(fault) {
  const place = html("b", {}, `Line ${fault.line}${fault.pointer && ":"} ${fault.pointer}`);
  const attributes = { type: "button", class: "note bad", onclick: () => goTo(fault) };
  return html("li", {}, html("button", attributes, place, fault.detail));
}

function showFaults(faults) {
  byId("backdrop").replaceChildren(backdropLines(faults));
  byId("faults").replaceChildren(...faults.map(faultItem));
  byId("verdict").textContent = "";
}

function replaceText(content, example) {
  text.value = content;
  picker.value = example;
  byId("summary").textContent = summaries.get(example) ?? "";
  edited = false;
  showFaults([]);
}

/** Posts the text. Returns the answer, or nothing if there are faults to show. */
async function post(path) {
  const body = text.value;
  try {
    const answer = await json(path, { method: "POST", body: await withTables(body) });
    showFaults([]);
    return answer;
  } catch (error) {
    if (!error.faults?.length) throw error;
    const faults = locate(body, error.faults);
    showFaults(faults);
    goTo(faults[0]);
  }
}

async function openExample() {
  const name = picker.value;
  const problem = await json(`v1/examples/${name}`);
  if (picker.value === name) replaceText(layOut(problem), name);
}

export async function listExamples({ openFirst }) {
  const { examples } = await json("v1/examples");
  summaries = new Map(examples.map(({ name, summary }) => [name, summary]));
  picker.replaceChildren(
    html("option", { value: "", disabled: "" }, "Choose…"),
    ...examples.map(({ name }) => html("option", {}, name)),
  );
  picker.value = openFirst && !text.value ? examples[0].name : "";
  if (picker.value) await openExample();
}

/** Shows a job's problem, unless that would overwrite the user's unposted work. */
export async function openProblemOf(id, signal) {
  const posted = await (await request(`v1/jobs/${id}/problem`, { signal })).text();
  if (edited || posted === text.value || posted.length > MAX_REOPENED_CHARACTERS) return;
  replaceText(posted.trim().includes("\n") ? posted : layOut(JSON.parse(posted)), "");
}

export function startEditor(onPosted) {
  let posting = false;
  startFiles();
  picker.onchange = guarded(openExample);
  text.oninput = () => {
    edited = true;
    // The marks would drift, but the list stays, to mend the other faults by.
    byId("backdrop").replaceChildren(backdropLines([]));
    byId("verdict").textContent = "";
  };
  text.onkeydown = (event) => {
    if (event.key === "Enter" && (event.ctrlKey || event.metaKey)) byId("solve").click();
  };
  byId("check").onclick = guarded(async () => {
    const valid = await post("v1/problems/validate");
    if (!valid) return;
    const verdict = `No faults: u(t, ${valid.columns.join(", ")}).`;
    byId("verdict").textContent = [verdict, ...valid.advice].join(" ");
  });
  byId("problem").onsubmit = guarded(async () => {
    if (posting) return;
    posting = true;
    const job = await post("v1/jobs").finally(() => (posting = false));
    if (!job) return;
    // The job holds the tables themselves, which must not replace the names of their files.
    edited = namesFiles(text.value);
    onPosted(job);
  });
}
