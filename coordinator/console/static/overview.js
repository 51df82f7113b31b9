import { ask } from "./api.js";
import { badge, figures, html, region, show, title } from "./dom.js";

export const modeBadges = (modes) => Object.entries(modes).map(([mode, count]) => badge(`${count} ${mode}`, mode));

const LETTERS = { adaptive: "A", shadow: "S", fallback: "F", manual: "M", preempted: "P", silent: "?", agency: "–" };

function card(corridor) {
  const state = corridor.alarm_count ? badge(`alarms: ${corridor.alarm_count}`, "alarm") : corridor.healthy ? badge("healthy", "ok") : badge("needs watching", "fallback");
  return html("a", { class: "card", href: `#/${corridor.id}`, "data-key": corridor.id },
    html("div", { class: "head" }, html("h2", {}, corridor.name), state),
    html("div", { class: "street", "aria-hidden": "true" }, corridor.signals.map((signal) => html("i", { class: signal.mode, title: `${signal.id}: ${signal.mode}` }, LETTERS[signal.mode]))),
    html("div", {}, modeBadges(corridor.modes)),
    !corridor.healthy && html("ul", { class: "alarms" }, corridor.alarms.slice(0, 3).map((text) => html("li", {}, text))));
}

export function overview() {
  const all = region();
  async function refresh() {
    const [{ corridors }, alarms] = await Promise.all([ask("corridors"), ask("alarms/count")]);
    const signals = corridors.flatMap((corridor) => corridor.signals);
    show(all, title("Corridors"),
      figures(["Corridors", corridors.length], ["Signals", signals.length],
        ["Under adaptive control", signals.filter((signal) => signal.mode === "adaptive").length], ["Open alarms", alarms.open]),
      html("div", { class: "cards" }, corridors.toSorted((a, b) => (b.alarm_count > 0) - (a.alarm_count > 0)).map(card)));
  }
  return { nodes: [all], refresh };
}
