import { alarmPanel } from "./alarms.js";
import { ask } from "./api.js";
import { cycleForm, DIRECTIVES, directiveButtons, orderer, schemeForm, SCHEMES, timedNote } from "./controls.js";
import { legend, queueBar, timeSpace } from "./diagrams.js";
import { badge, clockTime, duration, html, note, panel, region, show, table, title, withUnit } from "./dom.js";
import { modeBadges } from "./overview.js";
import { record } from "./record.js";

function orderNotes(corridor) {
  const { timed, trial } = corridor.orders;
  const lasting = Object.entries(timed).filter(([, each]) => each.until_s > corridor.time_s);
  const groups = [...Map.groupBy(lasting, ([, each]) => `${each.directive} ${each.until_s}`).values()];
  const whose = (group) => (group.length === corridor.signals.filter((each) => each.control === "adaptive").length ? "all signals" : `signal ${group.map(([id]) => id).join(", ")}`);
  const unable = corridor.signals.filter((signal) => signal.directive === "adaptive" && signal.delivery === "shadow");
  return [
    groups.map((group) => timedNote(group[0][1], whose(group))),
    trial?.end_s > corridor.time_s && note(html("b", {}, "A before-and-after trial is running."), " An order for the corridor, until changed, ends it."),
    !corridor.orders_stored && note(html("b", {}, "The last order is in force, but has not been stored.")),
    unable.length > 0 && note(`Adaptive is ordered, but the edge's own settings allow only shadow at signal ${unable.map((each) => each.id).join(", ")}.`),
  ];
}

function signalRow(corridor, signal, longestVeh) {
  const ageS = corridor.time_s - signal.forecast_time_s;
  const old = signal.forecast_time_s == null ? "no data" : signal.approaches.every((each) => !each.valid) && `last report ${duration(ageS)} ago`;
  return [
    html("a", { href: `#/${corridor.id}/${signal.id}` }, `${signal.id} ${signal.name}`),
    [badge(signal.mode), signal.mode !== "adaptive" && html("small", {}, signal.mode === "silent" && signal.status_age_s ? `for ${duration(signal.status_age_s).replace(" ", "\u00a0")}` : signal.reason)],
    [DIRECTIVES[signal.directive], signal.control === "pinned" && html("small", {}, " pinned")],
    signal.keeps_cycle ? withUnit(signal.cycle_s, " s") : "follows traffic",
    [signal.approaches.map((each) => queueBar(each, longestVeh)), old && html("small", {}, old)],
  ];
}

export function corridorPage({ id, act }) {
  const [path, order] = [`corridors/${id}`, orderer(id, act)];
  const [all, history] = [region(), record(path, "")];
  async function refresh() {
    const [corridor] = await Promise.all([ask(path), history.refresh()]);
    const { arterials, scheme, signals, last_stage: stage } = corridor;
    const longestVeh = Math.max(20, ...signals.flatMap((signal) => signal.approaches.map((each) => each.queue_veh)));
    const capped = signals.filter((signal) => signal.scheme !== scheme).map((signal) => signal.id);
    show(all,
      html("div", { class: "top" }, title(corridor.name, modeBadges(corridor.modes)),
        directiveButtons({ whose: corridor.name, chosen: corridor.orders.directive, noneLabel: "By schedule", scheme }, order)),
      html("div", {}, orderNotes(corridor), alarmPanel(corridor.open_alarms, corridor.time_s, act)),
      html("div", {}, arterials.map((arterial) => panel(arterials.length > 1 ? `Time and space: ${arterial.name}` : "Time and space",
        html("small", {}, "Arterial greens each way, and where their traffic goes"), timeSpace(corridor, arterial), legend()))),
      panel("Signals", null, table(["Signal", "Mode", "Ordered", "Cycle", "Queues, vehicles"], signals.map((signal) => signalRow(corridor, signal, longestVeh)))),
      panel("Scheme and cycle", null,
        note(corridor.modes.adaptive ? "Control runs " : "Control would run ", html("b", {}, scheme), `. ${SCHEMES[scheme]}`,
          capped.length > 0 && ` The edge's settings allow only stored patterns at signal ${capped.join(", ")}.`),
        html("div", { class: "forms" }, schemeForm(corridor, order), cycleForm(corridor, order)),
        note(stage ? `Last optimized at ${clockTime(stage.time_s)}: ${stage.reason}.` : "Nothing has been optimized yet.")));
  }
  return { nodes: [all, history.nodes], refresh };
}
