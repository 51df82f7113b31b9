// The plans, events and requests for priority of a corridor or a signal.

import { ask } from "./api.js";
import { badge, dayAndTime, download, html, keyed, panel, region, show, table, withUnit } from "./dom.js";

const GUIDED = ["in-step", "cycle-free"];

function planRow(plan) {
  const guide = GUIDED.includes(plan.scheme);
  const outcome = plan.outcome !== "shadow" ? plan.outcome : guide ? "would have been a guide" : "would have run";
  // The model's figure is for the plan run as it stands, which these schemes do not do.
  const saving = guide ? "not predicted" : withUnit(plan.delay_before_s - plan.delay_after_s, "\u00a0s/veh", 1);
  return keyed(plan.id, [dayAndTime(plan.time_s), plan.signal, plan.change, plan.reason, plan.scheme ?? "not recorded", saving, badge(outcome, plan.outcome.split(/[: ]/)[0])]);
}

const requestRow = (each) => keyed(each.id, [
  dayAndTime(each.time_s), each.signal, each.role, each.approach || "none", [html("b", {}, each.outcome), each.reason && `: ${each.reason}`],
  `${each.weighed_s.toFixed(0)} of ${each.length_s.toFixed(0)} s`, ["no", "yes"][each.stopped] ?? "unknown",
]);

export function record(path, query) {
  const [plans, events, requests] = ["plans", "events", "requests"].map((id) => region({ id }));
  async function refresh() {
    const limit = innerWidth < 700 ? 4 : 12;
    const [found, logged, asked] = await Promise.all([`plans?limit=${limit}`, "events?limit=12", `requests?limit=${limit}`].map((each) => ask(`${path}/${each}${query}`)));
    show(requests, asked.requests.length > 0 && panel("Priority requests", download(`${path}/requests.csv`),
      table(["Time", "Signal", "Vehicle", "Approach", "Outcome", "Given weight for", "Stopped"], asked.requests.map(requestRow))));
    show(plans, table(["Time", "Signal", "What changed", "Why", "Scheme", "Predicted saving", "Outcome"], found.plans.map(planRow)));
    show(events, table(["Time", "Signal", "Who", "What"], logged.events.map((each) => [dayAndTime(each.time_s), each.signal ?? "all", each.user, each.text]), "Nothing yet.", "compact"));
  }
  return { nodes: [requests, panel("Plans", download(`${path}/plans.csv`), plans), panel("Modes and orders", download(`${path}/events.csv`), events)], refresh };
}
