import { ask } from "./api.js";
import { DIRECTIVES, form, locked, orderer, schemeChoices } from "./controls.js";
import { field, html, keyed, note, panel, region, select, show, table, title } from "./dom.js";

const DAYS = ["mon", "tue", "wed", "thu", "fri", "sat", "sun", "holiday"];

function dates({ first_date: first, last_date: last }) {
  if (first && first === last) return first;
  return [first && `from ${first}`, last && `until ${last}`].filter(Boolean).join(" ") || "always";
}

function periodForm(corridor, add) {
  const submit = (data) => add({
    days: data.getAll("day"), start: data.get("start"), end: data.get("end"), directive: data.get("directive"),
    signal: data.get("signal") ? Number(data.get("signal")) : null,
    ...Object.fromEntries(["scheme", "first_date", "last_date"].map((key) => [key, data.get(key) || null])),
  });
  const time = (name, value) => html("input", { name, value, type: "time", required: true });
  return form(submit,
    html("div", { class: "days", role: "group", "aria-label": "Days" },
      DAYS.map((day, place) => html("label", {}, html("input", { type: "checkbox", name: "day", value: day, checked: place < 5 }), day))),
    field("From", time("start", "06:00")), field("To", time("end", "09:00")),
    field("First date, if any", html("input", { name: "first_date", type: "date" })), field("Last date, if any", html("input", { name: "last_date", type: "date" })),
    field("For", select({ name: "signal" }, [["", "Corridor"], ...corridor.signals.filter((signal) => signal.control === "adaptive").map((signal) => [signal.id, `Signal ${signal.id}`])])),
    field("Runs", select({ name: "directive" }, Object.entries(DIRECTIVES))),
    field("Scheme", select({ name: "scheme" }, schemeChoices("as usual"))),
    html("button", {}, "Add period"));
}

export function schedulePage({ id, act }) {
  const [all, order] = [region(), orderer(id, act)];
  async function refresh() {
    const corridor = await ask(`corridors/${id}`);
    const { schedule, holidays, directive } = corridor.orders;
    const mayTurnOn = (question, action) => [question, "This may turn adaptive control on, now or later, with nobody watching.", action];
    const add = (period) => order("schedule", { schedule: [...schedule, period] }, period.directive === "adaptive" && mayTurnOn("Schedule adaptive control?", "Schedule it"));
    const remove = (period) => () =>
      order("schedule", { schedule: schedule.filter((each) => each !== period) }, period.directive !== "adaptive" && mayTurnOn("Remove this period?", "Remove it"));
    const setHolidays = (days) => order("schedule", { schedule, holidays: days }, schedule.length > 0 && mayTurnOn("Change the holidays?", "Change them"));
    const rows = schedule.map((period) => keyed(JSON.stringify(period), [
      period.days.join(" "), `${period.start} to ${period.end}`, dates(period), period.signal == null ? "corridor" : `signal ${period.signal}`,
      DIRECTIVES[period.directive] + (period.scheme ? `, ${period.scheme}` : ""), html("button", { disabled: locked(), onclick: remove(period) }, "Remove"),
    ]));
    show(all, html("div", { class: "top" }, title(`${corridor.name}: schedule`)),
      panel("Periods", null,
        html("div", {}, directive && note(html("b", {}, `The corridor is set to ${DIRECTIVES[directive]}, which outranks these periods.`), " Choose By schedule on its page to use them.")),
        table(["Days", "Time", "Dates", "For", "Runs", ""], rows, "No periods."),
        note(`Outside any period: ${DIRECTIVES[corridor.default_directive]}. Times are the coordinator's, where it is now ${corridor.local_time.slice(11, 16)} (UTC${corridor.local_time.slice(19)}).`)),
      panel("Add a period", null, periodForm(corridor, add)),
      panel("Holidays", null, note("On a holiday, only the periods marked “holiday” run, and those for that one date."),
        form((data) => setHolidays([...holidays, data.get("holiday")]), field("Date", html("input", { name: "holiday", type: "date", required: true })), html("button", {}, "Add holiday")),
        html("div", { class: "choices" }, holidays.map((day) =>
          html("button", { "data-key": day, disabled: locked(), "aria-label": `Remove ${day}`, onclick: () => setHolidays(holidays.filter((each) => each !== day)) }, `${day} ×`)))));
  }
  return { nodes: [all], refresh, everyMs: 10000 };
}
