// Every signal, where its corridor file puts it. There is no street map beneath, as nothing is loaded from outside.

import { ask } from "./api.js";
import { chart, loadCharts, plain } from "./charts.js";
import { badge, field, html, note, panel, region, select, show, table, title } from "./dom.js";

const MARKERS = {
  adaptive: ["circle", "#0b7a53"], shadow: ["circle-open", "#1f6fd0"], manual: ["square", "#7b46ad"],
  preempted: ["diamond", "#7b46ad"], fallback: ["triangle-down", "#a85f00"], silent: ["x", "#bf2f2f"], agency: ["square-open-dot", "#56646f"],
};
const GAP_M = 400;

// A file with no latitude and longitude says nothing of where it lies, so such corridors are stacked below the rest.
function placed(corridors) {
  const known = corridors.filter((each) => each.located).flatMap((each) => each.signals);
  const least = (signals, key) => (signals.length ? Math.min(...signals.map((each) => each[key])) : 0);
  let topM = known.length ? least(known, "y_m") - GAP_M : Math.max(...corridors[0].signals.map((each) => each.y_m));
  return corridors.map((corridor) => {
    if (corridor.located) return corridor;
    const [eastM, northM] = [least(known, "x_m") - least(corridor.signals, "x_m"), topM - Math.max(...corridor.signals.map((each) => each.y_m))];
    const signals = corridor.signals.map((each) => ({ ...each, x_m: each.x_m + eastM, y_m: each.y_m + northM }));
    topM = least(signals, "y_m") - GAP_M;
    return { ...corridor, signals };
  });
}

export function mapPage({ act }) {
  const [head, list, map] = [region(), region(), chart("Map of the signals", innerWidth < 700 ? 420 : 560)];
  let [chosen, drawn] = ["", null];
  loadCharts().catch(() => {});
  async function refresh() {
    const all = (await ask("map")).corridors;
    const corridors = placed(all.filter((each) => !chosen || each.id === chosen));
    const signals = corridors.flatMap((corridor) => corridor.signals.map((each) => ({ ...each, corridor: corridor.id })));
    const unlocated = corridors.filter((each) => !each.located).length;
    show(head, html("div", { class: "top" }, title("Map"),
      field("Show", select({ onchange: (event) => act(() => { chosen = event.target.value; }) }, [["", "All corridors"], ...all.map((each) => [each.id, each.name])], chosen))),
      unlocated > 0 && corridors.length > 1 && note(`${unlocated} of the corridor files give no latitude and longitude. Those corridors are drawn to scale, one below another.`));
    const listed = corridors.length === 1 ? signals : signals.filter((each) => each.alarm_count).slice(0, 100);
    show(list, panel(corridors.length === 1 ? "Signals" : "Signals with alarms", null, table(["Signal", "Mode", "Alarms"], listed.map((each) =>
      [html("a", { href: `#/${each.corridor}/${each.id}` }, `${each.corridor}: ${each.id} ${each.name}`), badge(each.mode), each.alarm_count]), "None.", "compact")));
    if (drawn === JSON.stringify(signals)) return;
    const layer = (name, some, marker) => ({
      name, marker, mode: signals.length <= 30 && name !== "alarm" ? "markers+text" : "markers", x: some.map((each) => each.x_m / 1000), y: some.map((each) => each.y_m / 1000),
      text: some.map((each) => String(each.id)), textposition: "top right", customdata: some.map((each) => `#/${each.corridor}/${each.id}`),
      hoverinfo: "text", hovertext: some.map((each) => plain(`${each.corridor}: ${each.id} ${each.name}, ${each.mode}, alarms: ${each.alarm_count}`)),
    });
    const streets = corridors.flatMap((corridor) =>
      corridor.links.flatMap((ends) => [...ends.map((id) => corridor.signals.find((each) => each.id === id)), {}]));
    const size = signals.length > 200 ? 7 : 13;
    const alarmed = signals.filter((each) => each.alarm_count);
    await map.draw([
      { mode: "lines", showlegend: false, hoverinfo: "skip", line: { color: "#c6d0db", width: 3 }, x: streets.map((each) => each.x_m / 1000), y: streets.map((each) => each.y_m / 1000) },
      layer("alarm", alarmed, { symbol: "square-open", color: "#bf2f2f", size: 2 * size, line: { width: 2 } }),
      ...[...Map.groupBy(signals, (each) => each.mode)].map(([mode, some]) => layer(mode, some, { symbol: MARKERS[mode][0], color: MARKERS[mode][1], size, line: { width: mode === "shadow" ? 2 : 0 } })),
    ], { uirevision: chosen || "all", xaxis: { title: { text: "km east" }, zeroline: false }, yaxis: { title: { text: "km north" }, scaleanchor: "x", rangemode: "normal", zeroline: false } });
    if (drawn === null) map.node.on?.("plotly_click", ({ points }) => { location.hash = points[0].customdata; });
    drawn = JSON.stringify(signals);
  }
  return { nodes: [head, html("section", {}, map.node), list], refresh, everyMs: 5000, leave: map.leave };
}
