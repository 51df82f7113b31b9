import { account } from "./api.js";
import { html, note, table } from "./dom.js";

const DIRECTIVES = { adaptive: "Adaptive", shadow: "Shadow", agency: "Agency plan" };
const DAYS = ["mon", "tue", "wed", "thu", "fri", "sat", "sun"];

const locked = () => account.login.role !== "operator";

const form = (submit, ...fields) =>
  html("form", { onsubmit: (event) => { event.preventDefault(); submit(new FormData(event.target)); } },
    html("fieldset", { disabled: locked() }, fields));

export function directiveButtons(chosen, noneLabel, choose) {
  const choices = [...Object.entries(DIRECTIVES), [null, noneLabel]];
  return html("div", { class: "choices" }, choices.map(([key, label]) =>
    html("button", { "aria-pressed": String(key === chosen), disabled: locked(), onclick: () => choose(key) }, label)));
}

export function cycleForm(corridor, order) {
  const [min, max] = corridor.cycle_range_s;
  const fixedS = corridor.orders.fixed_cycle_s;
  return form((data) => order("cycle", { fixed_cycle_s: Number(data.get("cycle")) }),
    html("input", { name: "cycle", type: "number", min, max, required: true, value: fixedS, placeholder: `${min} to ${max} s`, "aria-label": "Cycle in seconds" }),
    html("button", {}, "Fix the cycle"),
    fixedS != null && html("button", { type: "button", onclick: () => order("cycle", { fixed_cycle_s: null }) }, "Free it"));
}

export function scheduleTable(corridor, order) {
  const schedule = corridor.orders.schedule;
  const remove = (period) => () => order("schedule", { schedule: schedule.filter((each) => each !== period) });
  const rows = schedule.map((period) => [
    period.days.join(" "), `${period.start} to ${period.end}`, period.signal == null ? "corridor" : `signal ${period.signal}`,
    DIRECTIVES[period.directive], html("button", { disabled: locked(), onclick: remove(period) }, "Remove"),
  ]);
  return [
    table(["Days", "Time", "For", "Runs", ""], rows, "No periods."),
    note(`Outside any period: ${DIRECTIVES[corridor.default_directive]}. Times are the coordinator's (UTC${corridor.local_time.slice(19)}).`),
  ];
}

export function periodForm(corridor, add) {
  const submit = (data) => add({
    days: data.getAll("day"), start: data.get("start"), end: data.get("end"), directive: data.get("directive"),
    signal: data.get("signal") ? Number(data.get("signal")) : null,
  });
  const time = (name, value) => html("input", { name, value, type: "time", required: true, "aria-label": name });
  return form(submit,
    DAYS.map((day, place) => html("label", {}, html("input", { type: "checkbox", name: "day", value: day, checked: place < 5 }), day)),
    time("start", "06:00"), time("end", "09:00"),
    html("select", { name: "signal", "aria-label": "For" }, html("option", { value: "" }, "Corridor"),
      corridor.signals.map((signal) => html("option", { value: signal.id }, `Signal ${signal.id}`))),
    html("select", { name: "directive", "aria-label": "Runs" },
      Object.entries(DIRECTIVES).map(([value, label]) => html("option", { value }, label))),
    html("button", {}, "Add period"));
}
