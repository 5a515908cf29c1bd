// The node's links: which is in use and why, their rules, and what each carried on each day.

import { call, get } from "./api.js";
import { field, openDialog } from "./dialog.js";
import { $, button, el, line, note, row, span, update } from "./dom.js";
import { joined, money, size } from "./format.js";

const DAYS_SHOWN = 7;
const USES = { jobs: "Jobs", misses: "Misses", renewal: "Renewal", overhead: "Overhead", follow: "Follow" };
const CHOSEN_BY = {
  route: "The route to the source leaves by this link.",
  hand: "Chosen by hand.",
  strictest: "The route does not tell which link it is, and this one has the strictest rules.",
  config: "No other link has an interface, gateway or metered key.",
};

const LIMITS = [
  ["daily_budget", "Daily budget, MB", 1e6],
  ["monthly_budget", "Monthly budget, MB", 1e6],
  ["rate", "Highest speed, kB/s", 1e3],
];

let links = [];
let showsAllDays = false;

addEventListener("daemon-lost", () => {
  update($("#links"), links.map(({ name }) => el("li", { id: `link-${name}` }, line(el("b", {}, name), span("state muted", "Unknown")))));
});

const use = (name) => call("PATCH", "api/v1/link", { use: name });
const change = (name, body) => call("PATCH", `api/v1/links/${encodeURIComponent(name)}`, body);
const cost = (link, bytes) => link.price_per_mb !== null && `cost ${money((bytes * link.price_per_mb) / 1e6)}`;

export async function refreshLinks() {
  ({ links } = await get("api/v1/links"));
  update($("#links"), links.map((link) => card(link, links.length > 1)));
  $("#all-days").hidden = showsAllDays || links.every(({ days }) => days.length <= DAYS_SHOWN);
  $("#all-days").onclick = () => ((showsAllDays = true), dispatchEvent(new Event("acted")));
}

function card(link, hasChoice) {
  const state = joined([hasChoice && link.in_use && "In use", link.offline && "Offline"]);
  const rules = [
    link.rate !== null && `up to ${size(link.rate)}/s`,
    link.min_priority > 0 && `jobs of priority ${link.min_priority} or more`,
    !link.live && "no misses",
    !link.background && "no renewal",
    link.billing_day !== 1 && `billing day ${link.billing_day}`,
  ];
  return el(
    "li",
    { id: `link-${link.name}`, className: hasChoice && link.in_use ? "selected" : "" },
    line(el("b", {}, link.name), span(`state ${link.offline ? "warn" : "good"}`, state)),
    hasChoice && link.in_use && note(link.chosen_by === "strictest" ? "warn" : "", CHOSEN_BY[link.chosen_by]),
    link.tunnel && note("", `The source is behind the tunnel ${link.tunnel}, which counts on the link that carries it.`),
    note("muted", joined(rules)),
    spent(link, "Today", link.used_today, link.daily_budget),
    spent(link, "Month", link.used_this_month, link.monthly_budget),
    row(offlineSwitch(link, hasChoice), button("Budgets", () => editLimits(link.name)), hasChoice && choice(link)),
    link !== links[0] && links[0].offline && note("muted", `The whole node is offline. Switch it on at ${links[0].name}.`),
    link.days.length > 0 && daysTable(link),
  );
}

/** The first link's switch is that of the whole node. */
function offlineSwitch(link, hasChoice) {
  const isFirst = link === links[0];
  const label = `${isFirst && hasChoice ? "Take node" : "Go"} ${link.offline ? "online" : "offline"}`;
  return button(label, () => change(link.name, { offline: !link.offline }), { disabled: !isFirst && links[0].offline });
}

function editLimits(name) {
  const link = links.find((each) => each.name === name);
  const inputs = LIMITS.map(([key, , unit]) =>
    el("input", { type: "number", min: 0, step: "any", placeholder: "No limit", defaultValue: link[key] === null ? "" : link[key] / unit }),
  );
  function onSubmit() {
    const changed = LIMITS.flatMap(([key, , unit], index) => {
      const { value, defaultValue } = inputs[index];
      return value === defaultValue ? [] : [[key, value === "" ? null : Math.round(value * unit)]];
    });
    return change(name, Object.fromEntries(changed));
  }
  const content = [
    el("p", {}, "For link ", el("b", {}, name), ". A change stays after a restart, until the config file's own value changes."),
    ...LIMITS.map(([, label], index) => field(label, inputs[index])),
  ];
  openDialog({ title: "Budgets", content, action: "Save", onSubmit });
}

function choice({ name, in_use: isInUse, chosen_by: chosenBy }) {
  if (isInUse && chosenBy === "hand") return button("Back to automatic", () => use(null));
  const question = `Apply the rules of ${name} to all traffic, and charge it, until you go back to automatic? The route does not change.`;
  return button("Choose by hand", () => confirm(question) && use(name));
}

function spent(link, label, used, budget) {
  const amount = size(used) + (budget === null ? "" : ` of ${size(budget)}`);
  return el("p", { className: "line" }, span("muted", label), span("", joined([amount, cost(link, used)])));
}

function daysTable(link) {
  const cells = (tag, texts) => el("tr", {}, ...texts.map((text) => el(tag, {}, text)));
  const uses = Object.keys(USES).filter((name) => name !== "follow" || link.days.some((day) => day.follow));
  const days = link.days.slice(0, showsAllDays ? undefined : DAYS_SHOWN).map((day) => {
    const parts = uses.map((name) => day[name]);
    // On the day of an upgrade, the older release's bytes are only in the total.
    const rest = day.total - parts.reduce((sum, part) => sum + part);
    const total = joined([size(day.total), rest > 0 && `${size(rest)} not split`, cost(link, day.total)]);
    const heading = el("th", { colSpan: parts.length, scope: "rowgroup" }, line(span("", day.date), span("", total)));
    return el("tbody", {}, el("tr", {}, heading), cells("td", parts.map(size)));
  });
  return el("table", { className: "days" }, el("thead", {}, cells("th", uses.map((name) => USES[name]))), ...days);
}
