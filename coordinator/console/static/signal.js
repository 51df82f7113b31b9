import { alarmPanel } from "./alarms.js";
import { ask } from "./api.js";
import { directiveButtons, orderer, SCHEMES, timedNote } from "./controls.js";
import { legend, missingFor, phaseTimeline, rings } from "./diagrams.js";
import { badge, duration, figures, html, note, panel, region, show, title, withUnit } from "./dom.js";
import { liveView } from "./live.js";
import { record } from "./record.js";

function planPanel(signal) {
  const guided = ["in-step", "cycle-free"].includes(signal.scheme);
  const plans = [["The agency's plan, from the corridor file", signal.base_plan]];
  plans.push(signal.plan_is_guide ? ["The coordinator's guide", signal.current_plan, `The signal does not run these splits. ${SCHEMES[signal.scheme]}`] : ["The plan that runs", signal.current_plan]);
  if (signal.shadow_plan) {
    const caveat = guided ? " The greens themselves would follow traffic, so shadow cannot show them." : "";
    plans.push([`${guided ? "What would guide it" : "What it would run"} under ${signal.scheme}`, signal.shadow_plan, SCHEMES[signal.scheme] + caveat]);
  }
  const longestS = Math.max(...plans.map(([, plan]) => plan?.cycle_s ?? 0));
  return panel("Rings and barriers", html("small", {}, "Phase, and split in seconds; * is coordinated"), plans.map(([name, plan, words]) =>
    [html("h3", {}, name, plan && html("small", {}, ` cycle ${plan.cycle_s} s, offset ${plan.offset_s} s`)), words && note(words), rings(plan, longestS)]));
}

export function signalPage({ id, signalId, act }) {
  const [path, order] = [`corridors/${id}/signals/${signalId}`, orderer(id, act)];
  const [head, body] = [region(), region()];
  const [history, live] = [record(`corridors/${id}`, `&signal=${signalId}`), liveView(path)];
  async function refresh() {
    const [signal] = await Promise.all([ask(path), history.refresh()]);
    const age = signal.mode === "silent" && signal.status_age_s != null ? ` for ${duration(signal.status_age_s)}` : "";
    live.describe(signal);
    show(head,
      html("div", { class: "top" }, html("div", {}, title(`${signal.id} ${signal.name}`, badge(signal.mode)), note(signal.reason + age)),
        signal.control === "adaptive" && directiveButtons({ whose: `signal ${signal.id}`, signal: signalId, chosen: signal.order, noneLabel: "As the corridor", scheme: signal.scheme }, order)),
      signal.timed_order && timedNote(signal.timed_order, "this signal"), alarmPanel(signal.open_alarms, signal.time_s, act));
    show(body,
      panel("What it showed", html("small", {}, missingFor(signal, signal.time_s)), phaseTimeline(signal), legend()), planPanel(signal),
      figures(["BSMs a second", withUnit(signal.bsm_per_s, "", 1)],
        ["Estimated penetration", withUnit(signal.penetration == null ? null : 100 * signal.penetration, "%")],
        ["Clock offset", withUnit(signal.clock_offset_s, " s", 2)], ["Delivery", signal.delivery ?? "unknown"]));
  }
  return { nodes: [head, panel("Live", null, live.node), panel("Detectors", null, live.detectors), body, history.nodes], refresh, leave: live.leave };
}
