// What an operator orders with. Whatever may turn control on asks first; nothing that turns it off does.

import { account, ask } from "./api.js";
import { agree, dayAndTime, field, html, note, select } from "./dom.js";

export const DIRECTIVES = { adaptive: "Adaptive", shadow: "Shadow", agency: "Agency plan" };
export const SCHEMES = {
  pattern: "The controllers run each plan as a stored pattern.",
  plan: "Each green ends where the plan says.",
  "in-step": "The plan sets the cycle and offsets, and each signal trims its own greens.",
  "cycle-free": "Each signal times its own greens and keeps no cycle. The plan is only a guide.",
};
const LENGTHS = [["", "until changed"], [30, "30 minutes"], [60, "1 hour"], [120, "2 hours"], [240, "4 hours"], [480, "8 hours"], [1440, "24 hours"]];

export const locked = () => account.login?.role !== "operator";

export const form = (submit, ...fields) =>
  html("form", { onsubmit: (event) => { event.preventDefault(); submit(new FormData(event.target)); } },
    html("fieldset", { disabled: locked() }, fields));

// `question`, if given, holds the arguments of `agree`.
export const orderer = (id, act) => async (what, body, question, method = "PUT") => {
  if (!question || await agree(...question)) await act(() => ask(`corridors/${id}/${what}`, method, body));
};

export function directiveButtons({ whose, signal, chosen, noneLabel, scheme }, order) {
  const choose = (directive) => (event) => {
    const length = event.target.closest(".choices").querySelector("select");
    const minutes = (directive && Number(length.value)) || null;
    const span = minutes ? `for ${length.selectedOptions[0].text}` : "until someone changes it";
    const questions = {
      adaptive: [`Turn adaptive control on at ${whose}?`, `tscs will time the real signals ${span}, under the ${scheme} scheme. ${SCHEMES[scheme]}`, "Turn control on"],
      null: [`Withdraw the order for ${whose}?`, "The other orders, the schedule and the default then decide, and they may turn adaptive control on.", "Withdraw it"],
    };
    length.value = "";
    order("directive", { directive, signal, minutes }, questions[directive]);
  };
  return html("div", { class: "choices", role: "group", "aria-label": `Order for ${whose}` },
    field("Next order lasts", select({ name: "minutes", disabled: locked() }, LENGTHS, "")),
    [...Object.entries(DIRECTIVES), [null, noneLabel]].map(([key, label]) =>
      html("button", { "aria-pressed": String(key === chosen), disabled: locked(), onclick: choose(key) }, label)));
}

export const timedNote = (timed, whose) =>
  note(html("b", {}, `${DIRECTIVES[timed.directive]} at ${whose} until ${dayAndTime(timed.until_s)}.`), " Then the earlier order holds again.");

export function cycleForm(corridor, order) {
  const [min, max] = corridor.cycle_range_s;
  const fixedS = corridor.orders.fixed_cycle_s;
  return form((data) => order("cycle", { fixed_cycle_s: Number(data.get("cycle")) }),
    field("Cycle, s", html("input", { "data-key": String(fixedS), name: "cycle", type: "number", min, max, required: true, value: fixedS, placeholder: `${min} to ${max}` })),
    html("button", {}, "Fix the cycle"),
    fixedS != null && html("button", { type: "button", onclick: () => order("cycle", { fixed_cycle_s: null }) }, "Free it"));
}

export const schemeChoices = (none) => [["", none], ...Object.keys(SCHEMES).map((name) => [name, name])];

export function schemeForm(corridor, order) {
  const submit = (data) => {
    const scheme = data.get("scheme") || null;
    order("scheme", { scheme }, ["Change the scheme?", `Signals under adaptive control change over at once. ${SCHEMES[scheme] ?? "The schedule and the settings will choose."}`, "Change it"]);
  };
  const chosen = corridor.orders.scheme ?? "";
  return form(submit, field("Scheme", select({ "data-key": chosen, name: "scheme" }, schemeChoices("by schedule or settings"), chosen)), html("button", {}, "Set the scheme"));
}
