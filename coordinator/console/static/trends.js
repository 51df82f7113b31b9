import { ask } from "./api.js";
import { chart, COLOURS, DASHES, loadCharts, SYMBOLS } from "./charts.js";
import { download, field, html, panel, region, select, show, table, title, withUnit } from "./dom.js";

const STEPS = { hour: ["Hour, for a week", 3600], day: ["Day, for a month", 86400], week: ["Week, for half a year", 604800] };
const CHARTS = [
  ["Delay per vehicle", "s", { total_delay_s: "All", major_delay_s: "Arterial", minor_delay_s: "Side streets" }],
  ["Arrivals, split failures and control", "%", { arrivals_on_green_pct: "Arrivals on green", split_failures_pct: "Split failures", adaptive_pct: "Time under control" }],
  ["Pedestrian wait", "s", { ped_wait_s: "Pedestrian wait" }],
];

export function trendsPage({ id, act }) {
  const [head, numbers, charts] = [region(), region(), CHARTS.map(([name]) => chart(name, 280))];
  const chosen = { by: "day", signal: "" };
  const choose = (event) => act(() => { chosen[event.target.name] = event.target.value; });
  loadCharts().catch(() => {});
  async function refresh() {
    const query = `by=${chosen.by}${chosen.signal && `&signal=${chosen.signal}`}`;
    const [corridor, { rows }] = await Promise.all([ask(`corridors/${id}`), ask(`corridors/${id}/trend?${query}`)]);
    show(head, html("div", { class: "top" }, title(`${corridor.name}: trends`), html("div", { class: "choices" },
      field("By", select({ name: "by", onchange: choose }, Object.entries(STEPS).map(([key, [label]]) => [key, label]), chosen.by)),
      field("For", select({ name: "signal", onchange: choose }, [["", "All signals"], ...corridor.signals.map((each) => [each.id, `${each.id} ${each.name}`])], chosen.signal)))));
    const columns = CHARTS.flatMap(([, unit, series]) => Object.entries(series).map(([key, label]) => [key, label, unit]));
    const line = (row) => [row.local_time.slice(0, chosen.by === "hour" ? 16 : 10), ...columns.map(([key, , unit]) => withUnit(row[key], ` ${unit}`, 1)), row.signal_hours];
    show(numbers, panel("The numbers", download(`corridors/${id}/trend.csv?${query}`),
      table(["From", ...columns.map(([, label]) => label), "Signal-hours seen"], rows.toReversed().slice(0, 31).map(line), "Nothing has been measured yet.")));
    // A missing step breaks the line.
    const steps = rows.flatMap((row, place) => (place && row.time_s - rows[place - 1].time_s > 1.5 * STEPS[chosen.by][1] ? [{ local_time: row.local_time }, row] : [row]));
    const trace = ([key, name], place) => ({
      name, x: steps.map((row) => row.local_time), y: steps.map((row) => row[key] ?? null), mode: "lines+markers",
      line: { color: COLOURS[place], dash: DASHES[place] }, marker: { symbol: SYMBOLS[place], size: 6 },
    });
    const xaxis = { type: "date", tickformat: chosen.by === "hour" ? "%b %e<br>%H:%M" : "%b %e" };
    if (chosen.by !== "hour" && steps.length < 7) xaxis.dtick = 1000 * STEPS[chosen.by][1]; // or one day would get several ticks
    await Promise.all(CHARTS.map(([, unit, series], place) =>
      charts[place].draw(Object.entries(series).map(trace), { uirevision: query, xaxis, yaxis: { title: { text: unit } } })));
  }
  const nodes = [head, CHARTS.map(([name], place) => panel(name, null, charts[place].node)), numbers];
  return { nodes, refresh, everyMs: 300000, leave: () => charts.forEach((each) => each.leave()) };
}
