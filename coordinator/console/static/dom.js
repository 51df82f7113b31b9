// Pages are built from nodes, never from markup, so that names and reasons stay text.

function fill(node, attributes, children) {
  for (const [key, value] of Object.entries(attributes)) {
    if (key.startsWith("on")) node.addEventListener(key.slice(2), value);
    else if (value !== false && value != null) node.setAttribute(key, value === true ? "" : value);
  }
  node.append(...children.flat(Infinity).filter((child) => child != null && child !== false));
  return node;
}

export const html = (name, attributes = {}, ...children) => fill(document.createElement(name), attributes, children);

export const svg = (name, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", name), attributes, children);

export const badge = (text, kind = text) => html("span", { class: `badge ${kind}` }, text);

export const note = (text) => html("p", { class: "note" }, text);

export const panel = (title, aside, ...content) =>
  html("section", {}, html("div", { class: "head" }, html("h2", {}, title), aside), content);

export const figures = (...pairs) =>
  html("div", { class: "figures" }, pairs.map(([label, value]) =>
    html("div", {}, html("span", {}, label), html("strong", {}, value))));

export function table(head, rows, empty = "Nothing yet.") {
  if (!rows.length) return note(empty);
  const row = (name) => (cells) => html("tr", {}, cells.map((cell) => html(name, {}, cell)));
  return html("table", {}, html("thead", {}, row("th")(head)), html("tbody", {}, rows.map(row("td"))));
}

export const clockTime = (timeS) => new Date(timeS * 1000).toLocaleTimeString([], { hourCycle: "h23" });

export const withUnit = (value, unit, digits = 0) => (value == null ? "–" : `${value.toFixed(digits)}${unit}`);

// Replaces a region only when it has changed, so that a click or a selection is not lost to a refresh.
export function show(region, ...content) {
  const fresh = fill(region.cloneNode(false), {}, content);
  if (!fresh.isEqualNode(region)) region.replaceChildren(...fresh.childNodes);
}
