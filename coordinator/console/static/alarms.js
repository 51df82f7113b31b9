import { ask } from "./api.js";
import { locked } from "./controls.js";
import { badge, dayAndTime, download, duration, html, keyed, note, panel, region, show, table, title } from "./dom.js";

const MOST_SHOWN = 200;

const acknowledge = (alarms, act) => () => act(() => ask("alarms/acknowledge", "PUT", { ids: alarms.map((each) => each.id) }));

function place({ corridor, signal }) {
  if (!corridor) return "Coordinator";
  return signal == null ? html("a", { href: `#/${corridor}` }, corridor) : html("a", { href: `#/${corridor}/${signal}` }, `${corridor}, signal ${signal}`);
}

const acknowledged = (alarm) => (alarm.acknowledged_s ? `${alarm.acknowledged_by}, ${dayAndTime(alarm.acknowledged_s)}` : "no");

function openTable(alarms, nowS, act) {
  const row = (alarm) => keyed(alarm.id, [
    `${dayAndTime(alarm.raised_s)} (${duration(nowS - alarm.raised_s)} ago)`, place(alarm), [html("b", {}, alarm.text), " ", alarm.ending && badge("ending", "ok")],
    alarm.acknowledged_s ? acknowledged(alarm) : html("button", { disabled: locked(), onclick: acknowledge([alarm], act) }, "Acknowledge"),
  ]);
  return [
    table(["Raised", "Where", "What", "Acknowledged"], alarms.slice(0, MOST_SHOWN).map(row), "No alarm is open."),
    alarms.length > MOST_SHOWN && note(`And ${alarms.length - MOST_SHOWN} more. The CSV file has them all.`),
  ];
}

export const alarmPanel = (alarms, nowS, act) =>
  alarms.length > 0 && html("div", { class: "alarming" }, panel("Alarms", null, openTable(alarms, nowS, act)));

export function alarmsPage({ act }) {
  const all = region();
  async function refresh() {
    const { open, cleared, time_s: nowS } = await ask("alarms?limit=50");
    const fresh = open.slice(0, MOST_SHOWN).filter((each) => !each.acknowledged_s);
    const row = (alarm) => [dayAndTime(alarm.raised_s), place(alarm), alarm.text, acknowledged(alarm), duration(alarm.cleared_s - alarm.raised_s)];
    show(all, html("div", { class: "top" }, title("Alarms"), download("alarms.csv")),
      panel("Open", fresh.length > 1 && html("button", { disabled: locked(), onclick: acknowledge(fresh, act) }, `Acknowledge these ${fresh.length}`), openTable(open, nowS, act)),
      panel("Cleared", null, table(["Raised", "Where", "What", "Acknowledged", "Lasted"], cleared.map(row))));
  }
  return { nodes: [all], refresh };
}
