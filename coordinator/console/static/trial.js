import { ask } from "./api.js";
import { form, locked, orderer } from "./controls.js";
import { badge, dayAndTime, download, field, html, note, panel, region, select, show, table, title, withUnit } from "./dom.js";

const PERIODS = [[20, "20 minutes"], [30, "30 minutes"], [60, "1 hour"], [120, "2 hours"], [240, "4 hours"]];
const TREATMENTS = [["adaptive", "Adaptive control"], ["agency", "Itself, to check the method"]];
const signed = (value) => `${value > 0 ? "+" : ""}${value.toFixed(1)}`;

function findingRow(each) {
  const known = each.change != null;
  return [
    each.label, withUnit(each.before, ` ${each.unit}`, 1), withUnit(each.after, ` ${each.unit}`, 1), known ? `${signed(each.change)} ${each.change_unit}` : "",
    known ? `${signed(each.change - each.change_ci95)} to ${signed(each.change + each.change_ci95)}` : "", badge(each.verdict, { better: "ok", worse: "alarm" }[each.verdict] ?? "off"),
  ];
}

function startForm(order) {
  const submit = (data) => {
    const body = { period_minutes: Number(data.get("period")), length_days: Number(data.get("days")), treatment: data.get("treatment") };
    const words = body.treatment === "adaptive" ? "tscs will time the real signals in every other period or so, day and night" : "The agency's plan will run throughout";
    order("trial", body, ["Begin the trial?", `${words}, for ${body.length_days} days. Then the present orders hold again.`, "Begin it"]);
  };
  return form(submit, field("Compare the agency's plan with", select({ name: "treatment" }, TREATMENTS)), field("Each period", select({ name: "period" }, PERIODS, 60)),
    field("Days", html("input", { name: "days", type: "number", min: 1, max: 366, value: 14, required: true })), html("button", {}, "Begin a trial"));
}

export function trialPage({ id, act }) {
  const [all, order, path] = [region(), orderer(id, act), `corridors/${id}`];
  let chosen = null;
  async function refresh() {
    const [corridor, { trials }] = await Promise.all([ask(path), ask(`${path}/trials`)]);
    const shown = chosen ?? trials[0]?.start_s;
    const report = shown && await ask(`${path}/trials/${shown}`);
    const running = trials[0]?.end_s > corridor.time_s && trials[0];
    const end = () => order("trial", undefined, ["End the trial?", "The corridor's other orders then hold again, and they may turn adaptive control on.", "End it"], "DELETE");
    show(all, html("div", { class: "top" }, title(`${corridor.name}: before and after`)),
      panel("Trial", null, note("In a trial, adaptive control and the agency's plan take turns on the street, and both are measured alike."),
        running
          ? html("div", { class: "choices" }, html("b", {}, `Running until ${dayAndTime(running.end_s)}, in periods of ${running.period_minutes} minutes.`), html("button", { disabled: locked(), onclick: end }, "End the trial"))
          : startForm(order)),
      report && panel("Result",
        html("div", { class: "choices" },
          field("Trial begun", select({ "data-key": trials.length, onchange: (event) => act(() => { chosen = event.target.value; }) }, trials.map((each) => [each.start_s, dayAndTime(each.start_s)]), shown)),
          download(`${path}/trials/${shown}.html`, "Report to print or save"), download(`${path}/trials/${shown}.csv`)),
        html("p", { class: "conclusion" }, report.conclusion),
        table(["Measure", "Agency's plan", report.trial.treatment === "adaptive" ? "Adaptive" : "Agency's plan again", "Change", "95% interval", "Finding"], report.findings.map(findingRow)),
        note(`${report.pairs} of ${report.pairs_over} finished pairs of periods gave data.`)));
  }
  return { nodes: [all], refresh, everyMs: 30000 };
}
