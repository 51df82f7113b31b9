// Charts to zoom and hover, by Plotly. It is large, so it is loaded apart from the pages.

import { html } from "./dom.js";

export const COLOURS = ["#1f6fd0", "#c2570c", "#0b7a53", "#7b46ad", "#17222e", "#bf2f2f"];
export const SYMBOLS = ["circle", "square", "diamond", "triangle-up", "x", "star"];
export const DASHES = ["solid", "dash", "dot", "dashdot"];

// Plotly adds the styles of its street maps unless an element has this id. We draw none, and our policy would refuse them.
const MAP_STYLES_ID = "9f215cf04c5486422605d13261cb87401f4e7763b6296af81e98efbc0130da53";

let library = null;

export function loadCharts() {
  library ??= new Promise((resolve, reject) => {
    const script = html("script", { src: "plotly.min.js" });
    script.onload = () => resolve(globalThis.Plotly);
    script.onerror = () => {
      library = null;
      reject(Object.assign(new Error("The chart library did not load. Is the plotly package installed?"), { status: 404 }));
    };
    document.head.append(html("template", { id: MAP_STYLES_ID }), script);
  });
  return library;
}

// Plotly reads some tags in its labels.
export const plain = (text) => String(text).replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;").replaceAll("%{", "%&#123;");

// Plotly knows no time zones, so it is given the clock's reading.
export const wallTime = (timeS) => new Date(timeS * 1000 - new Date(timeS * 1000).getTimezoneOffset() * 60000).toISOString().slice(0, 21);

export function chart(label, height = 300) {
  const node = html("div", { role: "figure", "aria-label": label });
  async function draw(traces, { xaxis, yaxis, ...layout } = {}) {
    const plotly = await loadCharts();
    if (!node.isConnected) return;
    const empty = !traces.some((trace) => trace.y.some((value) => value != null));
    await plotly.react(node, traces, {
      height, margin: { l: 52, r: 8, t: 28, b: 36 }, font: { family: "system-ui, sans-serif", size: 12, color: "#17222e" },
      showlegend: true, legend: { orientation: "h", y: 0, yanchor: "bottom", yref: "container" }, hovermode: "closest",
      dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom", // A finger scrolls the page until a tool is chosen.
      xaxis: { gridcolor: "#e3e8ee", automargin: true, ...xaxis }, yaxis: { gridcolor: "#e3e8ee", rangemode: "tozero", ...yaxis },
      annotations: empty ? [{ text: "Not measured in this span", showarrow: false, xref: "paper", yref: "paper", x: 0.5, y: 0.5 }] : [],
      ...layout,
    }, { responsive: true, displaylogo: false, displayModeBar: true, modeBarButtons: [["zoom2d", "pan2d", "zoomIn2d", "zoomOut2d", "resetScale2d"]] });
  }
  return { node, draw, leave: () => globalThis.Plotly?.purge(node) };
}
