// One signal's greens: split monitor, Purdue coordination diagram and split failures.

import { ask } from "./api.js";
import { chart, COLOURS, loadCharts, plain, SYMBOLS, wallTime } from "./charts.js";
import { download, field, html, note, panel, region, select, show, table, title, withUnit } from "./dom.js";

const SPANS = [[1, "1 hour"], [3, "3 hours"], [12, "12 hours"], [24, "24 hours"]];
const sum = (values) => values.reduce((total, value) => total + value, 0);
const mean = (values) => (values.length ? sum(values) / values.length : null);
const known = (greens, key) => greens.map((green) => green[key]).filter((value) => value != null);
const points = (name, greens, y, place, size = 7) =>
  ({ name, x: greens.map((green) => wallTime(green.start_s)), y: greens.map(y), mode: "markers", marker: { color: COLOURS[place % 6], symbol: SYMBOLS[place % 6], size } });
const byEnding = (greens) => [...Map.groupBy(greens, (green) => green.ended || "cause unknown")].sort();

function summaryRow(number, greens) {
  const [arrivals, judged] = [sum(known(greens, "arrivals")), known(greens, "split_failure")];
  return [
    `φ${number}`, greens.length, withUnit(mean(known(greens, "green_s")), " s"), byEnding(greens).map(([why, some]) => `${why} (${some.length})`).join(", "),
    arrivals ? `${((100 * sum(known(greens, "arrivals_on_green"))) / arrivals).toFixed(0)}% of ${arrivals}` : "unknown",
    judged.length ? `${sum(judged)} of ${judged.length}` : "unknown", withUnit(mean(known(greens, "ped_wait_s")), " s"),
  ];
}

// Each cycle stands on the start of its red.
function coordination(greens) {
  const cycles = greens.filter((green) => green.red_s != null);
  const arrivals = cycles.flatMap((green) => (green.arrivals_s ?? []).map((atS) => [green.start_s + atS, green.red_s + atS]));
  const line = (name, color, dash, y) => {
    const steps = cycles.flatMap((green) => [[green.start_s - green.red_s, y(green)], [green.start_s + green.green_s + green.yellow_s, y(green)], [green.start_s, null]]);
    return { name, mode: "lines", line: { color, dash, width: 2 }, x: steps.map(([timeS]) => wallTime(timeS)), y: steps.map(([, value]) => value) };
  };
  const dot = 2 + (arrivals.length < 3000);
  // One path of strokes with no length draws a day's arrivals far faster than as many markers.
  const dots = arrivals.length < 3000
    ? { mode: "markers", marker: { color: "#17222e", size: dot }, x: arrivals.map(([timeS]) => wallTime(timeS)), y: arrivals.map(([, y]) => y) }
    : { mode: "lines", line: { color: "#17222e", width: dot, simplify: false }, x: arrivals.flatMap(([timeS]) => Array(3).fill(wallTime(timeS))), y: arrivals.flatMap(([, y]) => [y - 0.4, y + 0.4, null]) };
  return [
    { name: "arrival", ...dots },
    line("green begins (lower)", "#0b7a53", "solid", (green) => green.red_s),
    line("green ends (upper)", "#bf2f2f", "dot", (green) => green.red_s + green.green_s),
  ];
}

export function measuresPage({ id, signalId, act }) {
  const path = `corridors/${id}/signals/${signalId}`;
  const [head, summary, uncounted] = [region(), region(), region()];
  const charts = [chart("Split monitor"), chart("Purdue coordination diagram", 380), chart("Split failures")];
  const chosen = { hours: 1, until: "", phase: null };
  const choose = (event) => act(() => { chosen[event.target.name] = event.target.value; });
  loadCharts().catch(() => {});
  async function refresh() {
    const signal = await ask(path);
    const phase = Number(chosen.phase ?? signal.major_phases[0] ?? signal.phases[0].phase);
    const toS = Math.ceil(chosen.until ? new Date(chosen.until) / 1000 : signal.time_s);
    const query = `from_s=${toS - 3600 * chosen.hours}&to_s=${toS}`;
    const { greens, from_s: fromS } = await ask(`${path}/greens?${query}&phase=${phase}`);
    const own = greens.filter((green) => green.phase === phase);
    show(head, html("div", { class: "top" }, title(`${signal.id} ${signal.name}: measures`), html("div", { class: "choices" },
      field("Phase", select({ name: "phase", onchange: choose }, signal.phases.map((each) => [each.phase, `φ${each.phase}`]), phase)),
      field("Span", select({ name: "hours", onchange: choose }, SPANS, chosen.hours)),
      field("Until (empty is now)", html("input", { name: "until", type: "datetime-local", min: "2000-01-01T00:00", onchange: choose })))));
    show(summary, panel("All phases", download(`${path}/greens.csv?${query}`), table(
      ["Phase", "Greens", "Mean green", "Ended by", "Arrivals on green", "Split failures", "Pedestrian wait"],
      [...Map.groupBy(greens, (green) => green.phase)].sort(([a], [b]) => a - b).map(([number, some]) => summaryRow(number, some)), "No greens were recorded in this span.")));
    show(uncounted, own.length > 0 && !known(own, "arrivals").length && note("No arrivals were counted: this phase has no working advance detector, or its counts come too seldom."));
    const layout = (text, more) => ({ uirevision: JSON.stringify(chosen), xaxis: { type: "date", range: [wallTime(fromS), wallTime(toS)] }, yaxis: { title: { text }, ...more } });
    const percent = (key) => (green) => (green[key] == null ? null : 100 * green[key]);
    await Promise.all([
      charts[0].draw(byEnding(own).map(([why, some], place) => points(plain(why), some, (green) => green.green_s, place)), layout("Green, s")),
      charts[1].draw(coordination(own), layout("Time since red began, s")),
      charts[2].draw([
        points("occupied in green", own, percent("green_occupancy"), 0, 6), points("occupied in the first 5 s of red", own, percent("red_occupancy"), 1, 6),
        points("split failure", own.filter((green) => green.split_failure), () => 107, 4, 9),
      ], layout("Stop bar occupied, %", { range: [-4, 112] })),
    ]);
  }
  const nodes = [
    head, summary,
    panel("Split monitor", html("small", {}, "How long each green was, and why it ended"), charts[0].node),
    panel("Purdue coordination diagram", html("small", {}, "Arrivals between the two lines met a green"), uncounted, charts[1].node),
    panel("Split failures", html("small", {}, "A green failed if both shares are 80% or more"), charts[2].node),
  ];
  return { nodes, refresh, everyMs: 60000, leave: () => charts.forEach((each) => each.leave()) };
}
