// The plans and events of a corridor or a signal.

import { ask } from "./api.js";
import { badge, dayAndTime, download, keyed, panel, region, show, table, withUnit } from "./dom.js";

const GUIDED = ["in-step", "cycle-free"];

function planRow(plan) {
  const guide = GUIDED.includes(plan.scheme);
  const outcome = plan.outcome !== "shadow" ? plan.outcome : guide ? "would have been a guide" : "would have run";
  // The model's figure is for the plan run as it stands, which these schemes do not do.
  const saving = guide ? "not predicted" : withUnit(plan.delay_before_s - plan.delay_after_s, "\u00a0s/veh", 1);
  return keyed(plan.id, [dayAndTime(plan.time_s), plan.signal, plan.change, plan.reason, plan.scheme ?? "not recorded", saving, badge(outcome, plan.outcome.split(/[: ]/)[0])]);
}

export function record(path, query) {
  const [plans, events] = [region({ id: "plans" }), region({ id: "events" })];
  async function refresh() {
    const limit = innerWidth < 700 ? 4 : 12;
    const [found, logged] = await Promise.all([ask(`${path}/plans?limit=${limit}${query}`), ask(`${path}/events?limit=12${query}`)]);
    show(plans, table(["Time", "Signal", "What changed", "Why", "Scheme", "Predicted saving", "Outcome"], found.plans.map(planRow)));
    show(events, table(["Time", "Signal", "Who", "What"], logged.events.map((each) => [dayAndTime(each.time_s), each.signal ?? "all", each.user, each.text]), "Nothing yet.", "compact"));
  }
  return { nodes: [panel("Plans", download(`${path}/plans.csv`), plans), panel("Modes and orders", download(`${path}/events.csv`), events)], refresh };
}
