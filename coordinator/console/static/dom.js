// Pages are built from nodes, never from markup, so that names and reasons stay text.

const HANDLERS = ["onclick", "onsubmit", "onchange"];

function fill(node, attributes, children) {
  for (const [key, value] of Object.entries(attributes)) {
    if (HANDLERS.includes(key)) node[key] = value;
    else if (value !== false && value != null) node.setAttribute(key, value === true ? "" : value);
  }
  node.append(...children.flat(Infinity).filter((child) => child != null && child !== false));
  return node;
}

export const html = (name, attributes = {}, ...children) => fill(document.createElement(name), attributes, children);

export const svg = (name, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", name), attributes, children);

function updateChildren(old, fresh) {
  const wanted = [...fresh.childNodes];
  while (old.childNodes.length > wanted.length) old.lastChild.remove();
  wanted.forEach((node, place) => (old.childNodes[place] ? update(old.childNodes[place], node) : old.append(node)));
}

function update(old, fresh) {
  if (old.nodeName !== fresh.nodeName || old.dataset?.key !== fresh.dataset?.key) {
    old.replaceWith(fresh);
  } else if (old.nodeType === Node.TEXT_NODE) {
    if (old.data !== fresh.data) old.data = fresh.data;
  } else {
    for (const { name } of [...old.attributes]) if (!fresh.hasAttribute(name) && name !== "open") old.removeAttribute(name);
    for (const { name, value } of fresh.attributes) if (old.getAttribute(name) !== value) old.setAttribute(name, value);
    for (const key of HANDLERS) old[key] = fresh[key];
    updateChildren(old, fresh);
  }
}

// Changes a region in place, so that a refresh costs nobody their focus, their click or what they have typed.
// A node with another `data-key` is a different thing, and is replaced.
export const show = (region, ...content) => updateChildren(region, html("div", {}, content));

export const region = (attributes = {}) => html("div", attributes);

export const badge = (text, kind = text) => html("span", { class: `badge ${kind}` }, text);

export const note = (...text) => html("p", { class: "note" }, text);

export const title = (text, ...aside) => html("div", { class: "title" }, html("h1", {}, text), aside);

export const panel = (heading, aside, ...content) =>
  html("section", {}, html("div", { class: "head" }, html("h2", {}, heading), aside), content);

export const figures = (...pairs) =>
  html("div", { class: "figures" }, pairs.map(([label, value]) =>
    html("div", {}, html("span", {}, label), html("strong", {}, value))));

// On a phone each row becomes a block, whose cells name their columns. A `compact` table stays a table.
export function table(head, rows, empty = "Nothing yet.", kind = "stacks") {
  if (!rows.length) return note(empty);
  const row = (cells) => html("tr", { "data-key": cells.key }, cells.map((cell, place) => html("td", { "data-label": head[place] }, html("div", {}, cell))));
  return html("table", { class: kind }, html("thead", {}, html("tr", {}, head.map((cell) => html("th", { scope: "col" }, cell)))), html("tbody", {}, rows.map(row)));
}

export const keyed = (key, cells) => Object.assign(cells, { key });

export const field = (label, control) => html("label", {}, html("span", {}, label), control);

export const select = (attributes, choices, chosen) =>
  html("select", attributes, choices.map(([value, label]) => html("option", { value, selected: String(value) === String(chosen) }, label)));

export const download = (path, text = "Export CSV") => html("a", { href: `api/v1/${path}` }, text);

// The width inside a panel, in pixels. Drawings are made to it, so that their text keeps its size.
export const panelWidth = () => Math.min(document.documentElement.clientWidth, 1200) - (innerWidth < 700 ? 46 : 86);

export const clockTime = (timeS) => new Date(timeS * 1000).toLocaleTimeString([], { hourCycle: "h23" });

export const dayAndTime = (timeS) =>
  new Date(timeS * 1000).toLocaleString([], { month: "short", day: "numeric", hour: "2-digit", minute: "2-digit", hourCycle: "h23" });

export function duration(seconds) {
  if (seconds < 120) return `${Math.max(0, Math.round(seconds))} s`;
  if (seconds < 7200) return `${Math.round(seconds / 60)} min`;
  return seconds < 172800 ? `${Math.round(seconds / 3600)} h` : `${Math.round(seconds / 86400)} days`;
}

export const withUnit = (value, unit, digits = 0) => (value == null ? "unknown" : `${value.toFixed(digits)}${unit}`);

// Resolves to whether the user agreed. Cancel has the focus, so a stray Enter turns nothing on.
export function agree(question, consequence, action) {
  const dialog = html("dialog", { "aria-labelledby": "question" }, html("form", { method: "dialog" },
    html("h2", { id: "question" }, question), html("p", {}, consequence),
    html("div", { class: "choices" }, html("button", { value: "no", autofocus: true }, "Cancel"), html("button", { value: "yes", class: "primary" }, action))));
  document.body.append(dialog);
  dialog.showModal();
  return new Promise((resolve) => dialog.addEventListener("close", () => {
    dialog.remove();
    resolve(dialog.returnValue === "yes");
  }));
}
