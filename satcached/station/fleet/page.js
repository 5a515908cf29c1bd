// The fleet: its devices, sending the drawn job to some of them, and who is ready.

import { call, get, post } from "./api.js";
import { $, button, el, line, note, row, section, span, update } from "./dom.js";
import { count, duration } from "./format.js";
import { coverageLines } from "./layers.js";
import { plannedJob, setArea } from "./plan.js";
import { finestZoom, warningNote } from "./readiness.js";

const JOBS_SHOWN = 5;
const RECENT_S = 120;
const STATES = {
  ready: ["Ready", "good"],
  fetching: ["Fetching", "warn"],
  incomplete: ["Not on board", "bad"],
  refused: ["Refused", "bad"],
  unreachable: ["Unreachable", "bad"],
};

const deviceList = el("ol", { id: "devices", className: "cards" });
const jobList = el("ol", { id: "fleet-jobs", className: "cards" });
const discover = button("Discover", () => post("api/v1/discovery/run"));
const send = button("Send to ticked devices", sendJob, { hidden: true });
const unticked = new Set();
let trusted = [];
let isAsking = false;
let devicesAsked = 0;
let devicesShown = 0;

section("Fleet", jobList, deviceList, row(discover));
$("#plan-actions").append(send);

async function sendJob() {
  const ids = trusted.map(({ id }) => id).filter((id) => !unticked.has(id));
  if (!ids.length) throw new Error("Tick a device under Fleet first.");
  await post("api/v1/fleet/jobs", { ...plannedJob(), device_ids: ids });
  setArea(null);
  jobList.scrollIntoView({ block: "nearest" });
}

async function approve(id) {
  const { display_name, metadata, address } = await get(`api/v1/devices/${id}`);
  if (!confirm(`Trust ${address}? It will be sent tokens, and its tiles will be used.`)) return;
  await call("PUT", `api/v1/devices/${id}`, { display_name, metadata, address, trusted: true });
  await post("api/v1/discovery/run", { scope: address });
}

const ago = (seconds, unknown) => (seconds === null ? unknown : seconds < 10 ? "just now" : `${duration(seconds)} ago`);

function stateOf({ state, state_age_s: age }) {
  if (state === "unknown") return ["Not asked yet", "muted"];
  if (state === "unreachable") return [`Unreachable ${ago(age, "when last asked")}`, "bad"];
  return [`Answered ${ago(age, "when last asked")}`, age !== null && age <= RECENT_S ? "good" : "muted"];
}

function lastAnswer({ state, last_seen_at: at, last_seen_age_s: age }) {
  if (state !== "unreachable") return null;
  return at ? `last answered ${age === null ? `at ${at}` : `${duration(age)} ago`}` : "never answered";
}

function figuresOf({ tiles, jobs_ready: done, figures_age_s: age, figures_current: isCurrent }) {
  if (tiles === null) return "Tiles and jobs unknown";
  const figures = `${count(tiles)} tiles · ${count(done)} ${done === 1 ? "job" : "jobs"} done`;
  return isCurrent ? figures : `Old figures (${age === null ? "age unknown" : `${duration(age)} ago`}): ${figures}`;
}

function deviceCard(device) {
  const tick = el("input", { type: "checkbox", checked: !unticked.has(device.id) });
  tick.onchange = () => unticked[tick.checked ? "delete" : "add"](device.id);
  const [state, tone] = stateOf(device);
  return el(
    "li",
    { id: `device-${device.id}` },
    line(el("label", { className: "row" }, device.trusted && tick, el("b", {}, device.name)), span(`state ${tone}`, state)),
    note("muted", [device.address ?? "No address", lastAnswer(device)].filter(Boolean).join(" · ")),
    note("muted", figuresOf(device)),
    !device.trusted && device.address && row(button("Approve device", () => approve(device.id))),
  );
}

const hasGaps = (device) => device.ready && device.verdict === "gaps";

function deviceLines(device) {
  const { name, state, reason, tiles_present: present, tiles_total: total } = device;
  const [word, tone] = hasGaps(device) ? ["Ready, with gaps", "warn"] : STATES[state];
  const progress = state === "fetching" ? ` ${Math.floor((100 * present) / total)}%` : "";
  return [
    el("p", { className: "line" }, span("", name), span(tone, word + progress)),
    total !== null && note("muted", `${count(present)} of ${count(total)} tiles · ${finestZoom(device)}`),
    coverageLines(device.layers),
    warningNote(device.warning),
    reason !== device.warning && note("muted", reason),
    ...device.problems.filter((problem) => !reason?.includes(problem)).map((problem) => note("bad", problem)),
  ];
}

function jobCard(job) {
  const lines = job.devices.flatMap(deviceLines);
  const ready = job.devices.filter((device) => device.ready).length;
  const gaps = job.devices.some(hasGaps) ? ", with gaps" : "";
  const verdict = span(`state ${job.ready && !gaps ? "good" : "warn"}`, `${ready} of ${job.devices.length} ready${gaps}`);
  const forget = button("Forget", () => call("DELETE", `api/v1/fleet/jobs/${job.id}`));
  return el("li", { id: `sent-${job.id}` }, line(el("b", {}, job.name ?? job.id.slice(0, 8)), verdict), ...lines, row(forget));
}

/** A device that is away takes a while to time out, so nothing else waits for this. */
async function askReadiness() {
  if (isAsking) return;
  isAsking = true;
  try {
    const { jobs } = await get("api/v1/fleet/jobs");
    const asked = jobs.slice(0, JOBS_SHOWN).map(({ id }) => get(`api/v1/fleet/jobs/${id}`));
    const answers = await Promise.all(asked);
    if (answers.length) await showDevices(); // asking changes their states, so both lists change together
    update(jobList, answers.map(jobCard));
  } catch {
    update(jobList, []); // an old "ready" must not stay on show
  } finally {
    isAsking = false;
  }
}

async function showDevices() {
  const turn = ++devicesAsked;
  const { devices } = await get("api/v1/devices/export");
  if (turn < devicesShown) return; // a later answer is on show
  devicesShown = turn;
  trusted = devices.filter((device) => device.trusted && device.address);
  send.hidden = !trusted.length;
  update(deviceList, devices.map(deviceCard));
}

/** An old "Ready" would claim more than is known. */
export function forget() {
  update(jobList, []);
  update(deviceList, [el("li", {}, note("muted", "Unknown: the station does not answer."))]);
}

export async function refresh() {
  askReadiness();
  const { status } = await get("api/v1/discovery/status");
  await showDevices();
  discover.disabled = status === "queued" || status === "running";
}
