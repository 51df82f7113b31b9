// The intersection as it is now. Asking is what keeps the edge sending, so a hidden tab does not ask.

import { ask } from "./api.js";
import { badge, duration, html, note, region, show, svg, table } from "./dom.js";

const POLL_MS = 400;
const FRESH_S = 3;
const PATIENCE_MS = 6000;
const SIZE = 360;
const LANE = 23;
const ARROWS = { left: "↰", "u-turn": "↶", through: "↑", right: "↱" };

function colour(live, phases) {
  if (live.flash) return "flash";
  if (phases.some((each) => live.greens.includes(each))) return "green";
  return phases.some((each) => live.yellows.includes(each)) ? "yellow" : "red";
}

function head(live, group) {
  if (!group.phases.length && !group.permitted_phases.length) return ["free", "F"];
  const [own, permitted] = [colour(live, group.phases), colour(live, group.permitted_phases)];
  if (own === "flash") return ["yellow", "!"];
  if (own !== "green" && permitted === "green") return group.turn === "through" ? ["green", "G"] : ["permitted", "P"];
  const shown = own === "red" ? permitted : own;
  return [shown, shown[0].toUpperCase()];
}

function intersection(signal, live) {
  const legs = [...Map.groupBy(signal.lane_groups, (group) => Math.round(group.heading_deg / 20) % 18).values()];
  const half = LANE * Math.max(...legs.map((leg) => leg.length)) + 2;
  const reach = SIZE / 2 - half - 62;
  const turned = (leg, ...marks) => svg("g", { transform: `rotate(${leg[0].heading_deg})` }, marks);
  const lanes = (leg) => turned(leg, leg.map((group, place) => {
    const x = LANE * (place + 0.5) + 1;
    const upright = (y, kind, text) => svg("text", { class: `middle ${kind}`, transform: `translate(${x} ${y}) rotate(${-leg[0].heading_deg})` }, text);
    const [kind, letter] = head(live, group);
    const queueVeh = live.queues_veh[group.id];
    const length = Math.max(0, Math.min((queueVeh ?? 0) / 20, 1) * reach);
    return svg("g", {}, svg("title", {}, group.id),
      svg("circle", { class: kind, cx: x, cy: half + 11, r: 10 }), upright(half + 11, kind === "red" || kind === "green" ? "inverse" : "name", letter),
      svg("text", { class: "middle name", x, y: half + 32 }, ARROWS[group.turn]),
      svg("rect", { class: "major", x: x - 7, y: half + 42, width: 14, height: length }),
      upright(half + 52 + length, "name", queueVeh == null ? "?" : queueVeh.toFixed(0)));
  }));
  return svg("svg", { class: "crossing", viewBox: `${-SIZE / 2} ${-SIZE / 2} ${SIZE} ${SIZE}`, role: "img", "aria-label": "Signals and queues by lane group; north is up" },
    legs.map((leg) => turned(leg, svg("rect", { class: "road", x: -half, y: -half, width: 2 * half, height: SIZE }))),
    legs.map((leg) => turned(leg, svg("path", { class: "centre", d: `M0 ${half}V${SIZE}` }))),
    legs.map(lanes), svg("text", { x: -SIZE / 2 + 4, y: -SIZE / 2 + 14 }, "N ↑"));
}

function phaseRow(signal, live, number) {
  const shown = colour(live, [number]);
  const sinceS = live.green_since_s[number];
  const [lastS, why] = live.last_greens[number] ?? [];
  const walk = live.walks.includes(number) ? "walk" : live.ped_clears.includes(number) && "ped clearance";
  const served = signal.lane_groups.filter((group) => (group.phases[0] ?? group.permitted_phases[0]) === number).map((group) => group.id);
  return [
    [html("b", {}, `φ${number} `), html("small", {}, served.join(" "))],
    [badge(shown === "green" && sinceS ? `green ${Math.round(live.time_s - sinceS)} s` : shown, `is-${shown}`), walk],
    [live.calls.includes(number) && "vehicle", live.ped_calls.includes(number) && "ped"].filter(Boolean).join(", "),
    lastS == null ? "not seen yet" : `${lastS.toFixed(0)} s: ${why || "cause unknown"}`,
  ];
}

function detectorList(signal, live) {
  return html("div", { class: "detectors" }, signal.detectors.map((each) => html("div", {},
    html("b", {}, each.channel), html("span", {}, `${each.lane_group} ${each.setback_m > 15 ? "advance" : "stop bar"}`),
    html("span", {}, live && (live.detectors_on.includes(each.channel) ? badge("on", "on") : badge("off", "off")),
      badge(each.health, { ok: "ok", unknown: "off" }[each.health] ?? "alarm")))));
}

export function liveView(path) {
  const [node, detectors, began] = [region({ id: "live" }), region(), Date.now()];
  let [signal, timer, left] = [null, null, false];
  function draw({ live: sent, age_s: ageS }) {
    const lists = Object.fromEntries(["greens", "yellows", "calls", "ped_calls", "walks", "ped_clears", "detectors_on"].map((key) => [key, []]));
    const live = sent && ageS <= FRESH_S ? { ...lists, green_since_s: {}, last_greens: {}, queues_veh: {}, ...sent } : null;
    show(detectors, detectorList(signal, live));
    if (!live) {
      const missing = sent ? `No live data for ${duration(ageS)}.` : "No live data.";
      const causes = "The edge, its controller or the broker is out of reach, or the edge or the broker's access list is of an older release.";
      show(node, note(signal.control === "agency" ? "This signal has no edge agent." : Date.now() - began < PATIENCE_MS ? "Asking the edge…" : `${missing} ${causes}`));
      return;
    }
    show(node, html("div", { class: "live" },
      html("div", {}, intersection(signal, live),
        note("G green, P permitted, Y yellow, R red, F free flow. Bars are queues, in vehicles. Connected vehicles on the approaches: ", html("b", {}, live.connected_vehicles ?? "unknown"))),
      table(["Phase", "Shows", "Calls", "Last green, and why it ended"], signal.phases.map((each) => phaseRow(signal, live, each.phase)), "", "compact")));
  }
  async function poll() {
    if (!document.hidden) {
      const answer = await ask(`${path}/live`).catch(() => ({}));
      if (signal) draw(answer);
    }
    if (!left) timer = setTimeout(poll, POLL_MS);
  }
  poll();
  return { node, detectors, describe: (latest) => { signal = latest; }, leave: () => { left = true; clearTimeout(timer); } };
}
