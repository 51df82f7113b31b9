import { account, ask } from "./api.js";
import { html } from "./dom.js";
import { corridorPage, overview, signalPage } from "./pages.js";

const REFRESH_MS = 2000;
const [main, trail, who, notice] = ["page", "trail", "account", "notice"].map((id) => document.getElementById(id));
let page = null;
let stale = false;

function tell(text) {
  notice.textContent = text;
  notice.hidden = !text;
}

async function refresh() {
  try {
    await page?.refresh();
    if (stale) tell("");
    stale = false;
  } catch (error) {
    stale = true;
    tell(error.status ? error.message : "The coordinator does not answer. What this page shows is out of date.");
    if (error.status === 401) enter(null);
  }
  main.classList.toggle("stale", stale && page !== null);
}

// Carries out something that the user asked for. A refusal stays on the page until the next.
async function act(request) {
  try {
    await request();
    tell("");
  } catch (error) {
    tell(error.status ? error.message : "The coordinator did not answer, so the order may not have been taken.");
  }
  await refresh();
}

function loginForm() {
  const submit = (event) => {
    event.preventDefault();
    act(async () => enter(await ask("session", "POST", Object.fromEntries(new FormData(event.target)))));
  };
  return html("form", { class: "login", onsubmit: submit }, html("h1", {}, "Operator console"),
    html("label", {}, "Name", html("input", { name: "name", required: true, autocomplete: "username", autofocus: true })),
    html("label", {}, "Password", html("input", { name: "password", type: "password", required: true, autocomplete: "current-password" })),
    html("button", { "aria-pressed": "true" }, "Log in"));
}

function route() {
  const [, id, signal] = location.hash.match(/^#\/([\w-]+)(?:\/(\d+))?$/) ?? [];
  page = !account.login ? null : signal ? signalPage(id, signal, act) : id ? corridorPage(id, act) : overview();
  const links = [["#/", "Corridors"], id && [`#/${id}`, id], signal && [location.hash, `Signal ${signal}`]];
  trail.replaceChildren(...(page ? links : []).filter(Boolean).map(([href, text]) => html("a", { href }, text)));
  main.replaceChildren(...(page ? page.nodes.flat() : [loginForm()]));
  refresh();
}

function enter(login) {
  account.login = login;
  const leave = () => act(async () => enter(await ask("session", "DELETE")));
  who.replaceChildren(...(login ? [`${login.name} (${login.role})`, html("button", { onclick: leave }, "Log out")] : []));
  route();
}

addEventListener("hashchange", route);
setInterval(refresh, REFRESH_MS);
enter(await ask("session").catch(() => null));
