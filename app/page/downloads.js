// Saving the view and the networks as files.

import { request } from "./api.js";
import { byId, html } from "./dom.js";
import { guarded } from "./trouble.js";

// Each file's label, route, format and extension.
const GROUPS = {
  Picture: [["PNG", "plot", "png", "png"], ["GIF", "plot", "gif", "gif"]],
  Slice: [["CSV", "field", "csv", "csv"], ["NetCDF", "field", "netcdf", "nc"], ["VTK", "field", "vtk", "vtk"]],
  Network: [
    ["ONNX", "network", "onnx", "onnx"],
    ["pt2", "network", "pt2", "pt2"],
    ["safetensors", "network", "safetensors", "safetensors"],
  ],
};
// Long enough for the browser to have begun the download.
const KEEP_MS = 60_000;

async function save(path, fallbackName) {
  const response = await request(path);
  const named = /filename="([^"]+)"/.exec(response.headers.get("Content-Disposition"));
  const href = URL.createObjectURL(await response.blob());
  html("a", { href, download: named?.[1] ?? fallbackName }).click();
  setTimeout(() => URL.revokeObjectURL(href), KEEP_MS);
}

/** `view()` gives the query of the slice on show. */
export function offerDownloads(job, { saved_times: savedTimes, steady, fields }, view) {
  function queryFor(route, format) {
    const query = route === "network" ? new URLSearchParams() : view();
    if (route === "field" && fields) query.delete("quantity"); // a file then has every field
    if (format === "gif") query.delete("time");
    if (format === "onnx" || format === "pt2") {
      const gap = (time) => Math.abs(time - view().get("time"));
      query.set("time", savedTimes.reduce((a, b) => (gap(b) < gap(a) ? b : a)));
    }
    query.set("format", format);
    return query;
  }

  function button([words, route, format, extension]) {
    const element = html("button", { class: format === "gif" ? "of-slice" : "" }, words);
    element.hidden = steady && format === "gif";
    if (format === "onnx" || format === "pt2") element.title = "Of the nearest saved time";
    element.onclick = guarded(async () => {
      if (element.ariaBusy === "true") return;
      element.ariaBusy = "true";
      const path = `v1/jobs/${job.id}/${route}?${queryFor(route, format)}`;
      await save(path, `${job.id}.${extension}`).finally(() => (element.ariaBusy = "false"));
    });
    return element;
  }

  byId("downloads").replaceChildren(
    ...Object.entries(GROUPS).flatMap(([title, files]) => {
      const kind = title === "Slice" ? "of-slice" : "";
      return [
        html("span", { class: `quiet ${kind}` }, title),
        html("div", { class: `row ${kind}`, role: "group", "aria-label": title }, ...files.map(button)),
      ];
    }),
  );
}
