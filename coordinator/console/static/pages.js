// Each page gives its nodes, and a function that brings them up to date.

import { ask } from "./api.js";
import { cycleForm, directiveButtons, periodForm, scheduleTable } from "./controls.js";
import { queueBar, rings, timeSpace } from "./diagrams.js";
import { badge, clockTime, figures, html, note, panel, show, table, withUnit } from "./dom.js";

const region = (attributes = {}) => html("div", attributes);
const alarmList = (alarms) => alarms.length > 0 && html("ul", { class: "alarms" }, alarms.map((text) => html("li", {}, text)));
const modeBadges = (modes) => Object.entries(modes).map(([mode, count]) => badge(`${count} ${mode}`, mode));
const title = (text, ...aside) => html("div", { class: "title" }, html("h1", {}, text), aside);
const bars = (approaches, longestVeh) => approaches.map((each) => queueBar(each, longestVeh));
const longestQueue = (signals) => Math.max(20, ...signals.flatMap((signal) => signal.approaches.map((each) => each.queue_veh)));

export function overview() {
  const all = region();
  const card = (corridor) =>
    html("a", { class: "card", href: `#/${corridor.id}` },
      html("div", { class: "head" }, html("h2", {}, corridor.name),
        corridor.healthy ? badge("healthy", "ok") : badge(`alarms: ${corridor.alarms.length}`, "alarm")),
      html("div", { class: "street" }, corridor.signals.map((signal) => html("i", { class: signal.mode, title: `${signal.id}: ${signal.mode}` }))),
      html("div", {}, modeBadges(corridor.modes), html("small", {}, `plan cycle ${withUnit(corridor.cycle_s, " s")}`)),
      alarmList(corridor.alarms.slice(0, 3)));
  async function refresh() {
    const { corridors } = await ask("corridors");
    const signals = corridors.flatMap((corridor) => corridor.signals);
    show(all, title("Corridors"),
      figures(["Corridors", corridors.length], ["Signals", signals.length],
        ["Under adaptive control", signals.filter((signal) => signal.mode === "adaptive").length],
        ["Alarms", corridors.reduce((sum, corridor) => sum + corridor.alarms.length, 0)]),
      html("div", { class: "cards" }, corridors.toSorted((a, b) => a.healthy - b.healthy).map(card)));
  }
  return { nodes: [all], refresh };
}

function record(path, query) {
  const [plans, events] = [region({ id: "plans" }), region({ id: "events" })];
  const csv = (name) => html("a", { href: `api/v1/${path}/${name}.csv` }, "Export CSV");
  const planRow = (plan) => [
    clockTime(plan.time_s), plan.signal, plan.change, plan.reason,
    withUnit(plan.delay_before_s - plan.delay_after_s, "\u00a0s/veh", 1), withUnit(plan.solve_s * 1000, "\u00a0ms"),
    badge(plan.outcome === "shadow" ? "would have run" : plan.outcome, plan.outcome.split(/[: ]/)[0]),
  ];
  async function refresh() {
    const [found, logged] = await Promise.all([ask(`${path}/plans?limit=20${query}`), ask(`${path}/events?limit=12${query}`)]);
    show(plans, table(["Time", "Signal", "What changed", "Why", "Predicted saving", "Solve", "Controller"], found.plans.map(planRow)));
    show(events, table(["Time", "Signal", "Who", "What"], logged.events.map((each) => [clockTime(each.time_s), each.signal ?? "", each.user, each.text])));
  }
  return { nodes: [panel("Plans", csv("plans"), plans), panel("Modes and orders", csv("events"), events)], refresh };
}

export function corridorPage(id, act) {
  const path = `corridors/${id}`;
  const order = (what, body) => act(() => ask(`${path}/${what}`, "PUT", body));
  const [head, buttons, diagram, signals, cycle, schedule, adder] = Array.from({ length: 7 }, () => region());
  const history = record(path, "");
  let latest;
  async function refresh() {
    const [corridor] = await Promise.all([ask(path), history.refresh()]);
    latest = corridor;
    const stage = corridor.last_stage;
    show(head, title(corridor.name, modeBadges(corridor.modes)), alarmList(corridor.alarms),
      note(stage ? `Last stage at ${clockTime(stage.time_s)} (${stage.stage}): ${stage.reason}.` : "No stage has run yet."));
    show(buttons, directiveButtons(corridor.orders.directive, "By schedule", (directive) => order("directive", { directive })));
    show(diagram, timeSpace(corridor));
    show(signals, table(["Signal", "Mode", "Cycle", "Queues by approach, vehicles"], corridor.signals.map((signal) => [
      html("a", { href: `#/${id}/${signal.id}` }, `${signal.id} ${signal.name}`), html("span", { title: signal.reason }, badge(signal.mode)),
      signal.keeps_cycle ? withUnit(signal.cycle_s, " s") : "follows traffic", bars(signal.approaches, longestQueue(corridor.signals)),
    ])));
    show(cycle, cycleForm(corridor, order));
    show(schedule, scheduleTable(corridor, order));
    show(adder, periodForm(corridor, (period) => order("schedule", { schedule: [...latest.orders.schedule, period] })));
  }
  const nodes = [
    html("div", { class: "top" }, head, buttons),
    panel("Time and space", html("small", {}, "Arterial greens in the last five minutes, and where their traffic goes"), diagram),
    panel("Signals", cycle, signals), history.nodes, panel("Weekly schedule", null, schedule, adder),
  ];
  return { nodes, refresh };
}

export function signalPage(id, signalId, act) {
  const path = `corridors/${id}`;
  const choose = (directive) => act(() => ask(`${path}/directive`, "PUT", { directive, signal: Number(signalId) }));
  const [head, buttons, body] = [region(), region(), region()];
  const history = record(path, `&signal=${signalId}`);
  async function refresh() {
    const [signal] = await Promise.all([ask(`${path}/signals/${signalId}`), history.refresh()]);
    const plans = [["Base plan", signal.base_plan], [signal.keeps_cycle ? "Current plan" : "Current plan, as a guide: greens follow traffic", signal.current_plan]];
    if (signal.shadow_plan) plans.push(["What it would run", signal.shadow_plan]);
    const longestS = Math.max(...plans.map(([, plan]) => plan?.cycle_s ?? 0));
    show(head, title(`${signal.id} ${signal.name}`, badge(signal.mode)), note(signal.reason));
    show(buttons, directiveButtons(signal.order, "As the corridor", choose));
    show(body,
      figures(["BSMs a second", withUnit(signal.bsm_per_s, "", 1)],
        ["Estimated penetration", withUnit(signal.penetration == null ? null : 100 * signal.penetration, "%")],
        ["Clock offset", withUnit(signal.clock_offset_s, " s", 2)], ["Delivery", signal.delivery ?? "–"]),
      panel("Rings and barriers", html("small", {}, "Phase and split in seconds; coordinated phases are darker"), plans.map(([name, plan]) =>
        [html("h3", {}, name, plan && html("small", {}, `cycle ${plan.cycle_s} s, offset ${plan.offset_s} s`)), rings(plan, longestS)])),
      panel("Queues", null, bars(signal.approaches, longestQueue([signal]))),
      panel("Detectors", null, html("div", { class: "detectors" }, signal.detectors.map((each) =>
        html("div", {}, html("b", {}, each.channel), `${each.lane_group} ${each.setback_m > 15 ? "advance" : "stop bar"}`,
          badge(each.health, { ok: "ok", unknown: "silent" }[each.health] ?? "alarm"))))));
  }
  return { nodes: [html("div", { class: "top" }, head, buttons), body, history.nodes], refresh };
}
