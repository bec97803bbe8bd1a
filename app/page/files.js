// Data files that the user has added, from which the problem's tables are read.

import { json } from "./api.js";
import { byId, html } from "./dom.js";

const added = new Map();

export const namesFiles = (text) => /"file"\s*:/.test(text);

function show(notes) {
  const files = added.size ? [`Data files: ${[...added.keys()].join(", ")}.`] : [];
  byId("data").replaceChildren(...[...files, ...notes].map((line) => html("p", {}, line)));
}

const base64 = (file) =>
  new Promise((resolve, reject) => {
    const reader = new FileReader();
    reader.onload = () => resolve(reader.result.split(";base64,")[1] ?? "");
    reader.onerror = () => reject(new Error(`${file.name} has changed or is gone. Add it again.`));
    reader.readAsDataURL(file);
  });

/** The problem's text, with the tables that it takes from files read in by the service. */
export async function withTables(problem) {
  show([]);
  if (!namesFiles(problem)) return problem;
  const named = [...added].filter(([name]) => problem.includes(name));
  const contents = await Promise.all(named.map(async ([name, file]) => [name, await base64(file)]));
  const body = JSON.stringify({ problem, files: Object.fromEntries(contents) });
  const answer = await json("v1/problems/tables", { method: "POST", body });
  show(answer.notes);
  return JSON.stringify(answer.problem);
}

export function startFiles() {
  const input = byId("files");
  byId("choose").onclick = () => input.click();
  input.onchange = () => {
    for (const file of input.files) added.set(file.name.normalize(), file);
    input.value = "";
    show([]);
  };
}
