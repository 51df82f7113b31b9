// Each page gives its nodes and a function that brings them up to date, and may say how often to call it.

import { alarmsPage } from "./alarms.js";
import { account, ask } from "./api.js";
import { loadCharts } from "./charts.js";
import { corridorPage } from "./corridor.js";
import { duration, html, show } from "./dom.js";
import { mapPage } from "./map.js";
import { measuresPage } from "./measures.js";
import { overview } from "./overview.js";
import { schedulePage } from "./schedule.js";
import { signalPage } from "./signal.js";
import { trendsPage } from "./trends.js";
import { trialPage } from "./trial.js";

const REFRESH_MS = 2000;
const CORRIDOR_PAGES = { "": ["Corridor", corridorPage], schedule: ["Schedule", schedulePage], trends: ["Trends", trendsPage], trial: ["Before and after", trialPage] };
const SIGNAL_PAGES = { "": ["Signal", signalPage], measures: ["Measures", measuresPage] };
const [main, sections, tabs, who, notice] = ["page", "sections", "tabs", "account", "notice"].map((id) => document.getElementById(id));
let page = null;
let alarms = null;
let answeredMs = Date.now();
let stale = false;

function tell(text) {
  notice.textContent = text;
  notice.hidden = !text;
}

const link = (href, ...text) => html("a", { href, "aria-current": (location.hash || "#/") === href && "page" }, text);

function showSections() {
  const count = alarms?.open > 0 && html("span", { class: alarms.unacknowledged ? "count new" : "count" },
    alarms.unacknowledged ? `${alarms.unacknowledged} new` : alarms.open);
  show(sections, account.login && [link("#/", "Corridors"), link("#map", "Map"), link("#alarms", "Alarms", count)]);
}

async function refresh(always = true) {
  const mine = page;
  if (!mine || (mine.busy && !always)) return;
  const due = always || Date.now() - mine.refreshedMs >= (mine.everyMs ?? 0);
  mine.busy = true;
  try {
    [alarms] = await Promise.all([ask("alarms/count"), due && mine.refresh()]);
    if (due) mine.refreshedMs = Date.now();
    if (stale) tell("");
    [stale, answeredMs] = [false, Date.now()];
  } catch (error) {
    if (mine !== page) return;
    [stale, mine.refreshedMs] = [true, 0];
    const age = duration((Date.now() - answeredMs) / 1000);
    tell(error.status ? error.message : `The coordinator does not answer. What this page shows is ${age} old.`);
    if (error.status === 401) enter(null);
    else if (!error.status) console.warn(error);
  } finally {
    mine.busy = false;
  }
  showSections();
  main.classList.toggle("stale", stale && page !== null);
}

// Carries out something that the user asked for. A refusal or a warning stays on the page until the next.
async function act(request) {
  try {
    tell((await request())?.warning ?? "");
  } catch (error) {
    tell(error.status ? error.message : "The coordinator did not answer, so the order may not have been taken.");
  }
  stale = false;
  await refresh();
}

function loginForm() {
  const submit = (event) => {
    event.preventDefault();
    act(async () => enter(await ask("session", "POST", Object.fromEntries(new FormData(event.target)))));
  };
  return html("form", { class: "login", onsubmit: submit }, html("h1", {}, "Operator console"),
    html("label", {}, "Name", html("input", { name: "name", required: true, autocomplete: "username", autocapitalize: "none", autofocus: true })),
    html("label", {}, "Password", html("input", { name: "password", type: "password", required: true, autocomplete: "current-password" })),
    html("button", { class: "primary" }, "Log in"));
}

function choosePage() {
  const [, id, signal, name = ""] = location.hash.match(/^#\/([\w-]+)(?:\/(\d+))?(?:\/([a-z]+))?$/) ?? [];
  const links = (base, pages, suffix = "") =>
    Object.entries(pages).map(([key, [label]]) => link(key ? `${base}/${key}` : base, key ? label : label + suffix));
  show(tabs, id && links(`#/${id}`, CORRIDOR_PAGES), signal && links(`#/${id}/${signal}`, SIGNAL_PAGES, ` ${signal}`));
  if (!id) return ({ "#map": mapPage, "#alarms": alarmsPage }[location.hash] ?? overview)({ act });
  const pages = signal ? SIGNAL_PAGES : CORRIDOR_PAGES;
  return pages[Object.hasOwn(pages, name) ? name : ""][1]({ id, signalId: Number(signal), act });
}

function route() {
  page?.leave?.();
  show(tabs);
  page = account.login ? choosePage() : null;
  main.classList.remove("stale");
  main.replaceChildren(...(page ? page.nodes.flat() : [loginForm()]));
  (main.querySelector("[autofocus]") ?? main).focus({ preventScroll: true });
  showSections();
  refresh();
}

function enter(login) {
  account.login = login;
  const leave = () => act(async () => enter(await ask("session", "DELETE")));
  show(who, login && [html("span", {}, `${login.name} (${login.role})`), html("button", { onclick: leave }, "Log out")]);
  route();
}

addEventListener("hashchange", () => {
  tell("");
  scrollTo(0, 0);
  route();
});
setInterval(() => document.hidden || refresh(false), REFRESH_MS);
enter(await ask("session").catch(() => null));
// The charts are made ready while the user logs in. A phone saves its data until a page needs them, and that page reports any failure.
if (!matchMedia("(pointer: coarse)").matches) requestAnimationFrame(() => loadCharts().catch(() => {}));
