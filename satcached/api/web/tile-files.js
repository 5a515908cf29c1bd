// A tile file goes up as a job, and a job comes down as a file. Neither is held in the page's memory.

import { authorization, get } from "./api.js";
import { choice, field, openDialog } from "./dialog.js";
import { bar, el, note, toast } from "./dom.js";
import { jobName, size, tileCount, tiles } from "./format.js";
import { layers } from "./layers.js";
import { warningNote } from "./readiness.js";

const STEPS = { reading: "Reading", importing: "Importing", writing: "Writing" };
const ROW_ORDERS = [["", "As the file says"], ["xyz", "From the north (xyz)"], ["tms", "From the south (tms)"]];
const FORMATS = [["mbtiles", "MBTiles"], ["pmtiles", "PMTiles"]];

const layerField = (among, ...first) => among.length > 1 && field("Layer", choice("layer", [...first, ...among.map(({ name }) => [name, name])]));
const query = (values) => new URLSearchParams(Object.entries(values).filter(([, value]) => value));

export function importFile(onImported) {
  const content = [
    note("muted", "MBTiles, PMTiles, GeoPackage, .sqlitedb, or a zip of a z/x/y folder. Its tiles become a pinned job."),
    field("Tile file", el("input", { type: "file", name: "file", required: true })),
    layerField(layers.filter(({ kind }) => kind === "store"), ["", "As the file says"]),
    field("Row order", choice("scheme", ROW_ORDERS)),
  ];
  async function onSubmit(fields, dialog) {
    const [file, choices] = [fields.file.files[0], { layer: fields.layer?.value, scheme: fields.scheme.value }];
    try {
      await upload(file, choices, dialog, onImported);
    } catch (error) {
      if (!error.needsReplace || dialog.signal.aborted) throw error;
      const send = (second) => upload(file, { ...choices, replace: true }, second, onImported);
      // This dialog closes first, and gives the focus back.
      dialog.signal.onabort = () => setTimeout(askToReplace, 0, error.needsReplace, send);
    }
  }
  openDialog({ title: "Import tiles", content, action: "Import", onSubmit });
}

function askToReplace(reason, send) {
  const content = [warningNote(reason), el("p", {}, "Nothing has been changed yet. Replacing the layer's tiles cannot be undone.")];
  openDialog({ title: "Replace tiles?", content, action: "Replace", isDangerous: true, onSubmit: (_, dialog) => send(dialog) });
}

async function upload(file, choices, dialog, onImported) {
  if (!file.size) throw new Error(`${file.name} is empty.`);
  // A browser does not show an answer that comes in the middle of an upload.
  await get(`api/v1/imports/file/check?${query({ bytes: file.size, layer: choices.layer })}`);
  const about = { name: file.name.slice(0, 200), modified: Math.max(0, file.lastModified / 1000) };
  const { job, warnings } = await work(`api/v1/imports/file?${query({ ...about, ...choices })}`, file, dialog);
  onImported(job);
  if (dialog.signal.aborted) return warnings.length && toast(warnings.join(" "));
  const into = layers.length > 1 ? ` into layer ${job.layers[0].name}` : "";
  dialog.end(note("", `Imported ${tileCount(job.tiles_downloaded + job.tiles_reused)}${into} as ${jobName(job)}.`), ...warnings.map(warningNote));
}

export function exportJob(job) {
  const content = [
    el("p", {}, "Save ", el("b", {}, jobName(job)), " as a file that another node can import."),
    job.layers.length > 1 && note("muted", "A file holds one layer."),
    layerField(job.layers),
    field("Format", choice("format", FORMATS)),
  ];
  async function onSubmit(fields, dialog) {
    dialog.show(note("", "Writing the file…"));
    const made = await work(`api/v1/jobs/${job.id}/export?${query({ layer: fields.layer?.value, format: fields.format.value })}`, null, dialog);
    el("a", { href: `.${made.path}`, download: made.name }).click();
    dialog.end(note("", `See your browser's downloads for ${made.name} (${size(made.bytes)}).`), ...made.warnings.map(warningNote));
  }
  openDialog({ title: "Export job", content, action: "Export", onSubmit });
}

/** Shows the progress, and gives the answer's last line. `fetch` cannot tell how far an upload is. */
function work(path, file, dialog) {
  const request = new XMLHttpRequest();
  const show = (text, share) => dialog.show(note("", text), bar(share, "good"));
  let isUploaded = false;
  return new Promise((resolve, reject) => {
    const fail = (message, needsReplace) => {
      if (isUploaded && dialog.signal.aborted) toast(message);
      reject(Object.assign(new Error(message), { needsReplace }));
    };
    if (dialog.signal.aborted) return fail("Cancelled.");
    dialog.signal.onabort = () => isUploaded || request.abort();
    request.upload.onprogress = ({ loaded, total }) => show(`Sending: ${size(loaded)} of ${size(total)}`, loaded / total);
    request.upload.onload = () => {
      isUploaded = true;
      show("Reading the file. The import goes on if you close this.", 0);
      dialog.cannotBeCancelled();
    };
    request.onprogress = () => {
      const { step, done, total } = lastLine(request.responseText);
      if (step) show(`${STEPS[step]}: ${total ? tiles(done, total) : tileCount(done)}`, total ? done / total : 0);
    };
    request.onload = () => {
      const answer = lastLine(request.responseText);
      if (answer.warnings) resolve(answer);
      else fail(answer.error?.message ?? `The answer (${request.status}) was not complete.`, answer.error?.code === "needs_replace" && answer.error.details.fields.replace);
    };
    request.onerror = request.onabort = () =>
      fail(`The connection to the daemon broke.${isUploaded ? " See Jobs for whether the import went on." : ""}`);
    request.open("POST", path);
    request.setRequestHeader("Authorization", authorization().Authorization);
    request.send(file);
  });
}

function lastLine(text) {
  try {
    return JSON.parse(text.slice(text.lastIndexOf("\n", text.length - 2) + 1));
  } catch {
    return {}; // half a line, or a proxy's page
  }
}
