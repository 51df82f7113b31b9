// Drawings that follow the street. In each, shape says what colour says: green is a thick bar, red a thin line,
// the plan a dashed outline, and what is not known is hatched.

import { clockTime, duration, html, note, panelWidth, svg } from "./dom.js";

const SPAN_S = 300;
const PHONE_SPAN_S = 180;
const LATE_S = 15; // A status comes every 10 s.

const hatching = () => svg("defs", {}, svg("pattern", { id: "hatch", width: 5, height: 5, patternUnits: "userSpaceOnUse", patternTransform: "rotate(45)" },
  svg("path", { class: "hatch", d: "M1 0V5" })));

const drawing = (width, height, label, ...marks) => svg("svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": label }, marks);

function timeAxis(nowS, left, width, height) {
  const fromS = nowS - (width < 600 ? PHONE_SPAN_S : SPAN_S);
  const x = (timeS) => Number((left + ((Math.min(Math.max(timeS, fromS), nowS) - fromS) / (nowS - fromS)) * (width - left - 2)).toFixed(1));
  const marks = [];
  for (let timeS = Math.ceil(fromS / 60) * 60; timeS < nowS; timeS += 60) {
    marks.push(svg("path", { class: "rule", d: `M${x(timeS)} 0V${height - 20}` }));
    if (x(timeS) > 18 && x(timeS) < width - 18) marks.push(svg("text", { x: x(timeS), y: height - 5, "text-anchor": "middle" }, clockTime(timeS).slice(0, 5)));
  }
  return { x, fromS, nowS, marks };
}

// One strip of 8 px at `y`, with its plan at `planY`.
function strip({ x, fromS, nowS }, seen, greens, planned, y, planY) {
  const box = (kind, top, height) => ([startS, endS]) =>
    x(endS) > x(startS) && svg("rect", { class: kind, x: x(startS), y: top, width: (x(endS) - x(startS)).toFixed(1), height });
  const edges = [fromS, ...seen.flat(), nowS];
  const gaps = edges.flatMap((timeS, place) => (place % 2 ? [] : [[timeS, edges[place + 1]]]));
  return svg("g", {}, gaps.map(box("missing", y, 8)), seen.map(box("red", y + 3, 2)), greens.map(box("green", y, 8)), planned.map(box("planned", planY, 4)));
}

export function missingFor(signal, nowS) {
  if (signal.control === "agency") return "not watched";
  const lastS = signal.seen.at(-1)?.[1];
  if (lastS != null) return nowS - lastS > LATE_S ? `no phase data for ${duration(nowS - lastS)}` : "";
  return signal.mode === "silent" && signal.status_age_s != null ? `no phase data for ${duration(signal.status_age_s)}` : "no phase data in the last minutes";
}

export function legend() {
  const sample = (kind, top, height, text) => html("span", {},
    svg("svg", { class: "sample", viewBox: "0 0 26 12", "aria-hidden": "true" }, svg("rect", { class: kind, x: 1, y: top, width: 24, height })), text);
  return html("p", { class: "note legend" }, sample("green", 2, 8, "green, as the controller showed it"), sample("red", 5, 2, "yellow or red"),
    sample("planned", 4, 4, "green in the plan"), sample("missing", 2, 8, "no data, or flash"));
}

export function timeSpace(corridor, arterial) {
  const signals = arterial.signals.map((row) => ({ ...corridor.signals.find((each) => each.id === row.id), ...row }));
  const [width, top, bottom, pitch] = [panelWidth(), 36, 44, 58];
  const farM = Math.max(1, ...signals.map((signal) => signal.station_m));
  const ys = [];
  const usual = Math.max(220, 64 * (signals.length - 1));
  signals.forEach((signal, place) => ys.push(place && ys[place - 1] + Math.max(pitch, ((signal.station_m - signals[place - 1].station_m) / farM) * usual)));
  const height = ys.at(-1) + top + bottom;
  const axis = timeAxis(corridor.time_s, 0, width, height);
  const y = (place) => Math.round(height - bottom - ys[place]);
  const bands = [];
  const rows = signals.map((signal, place) => {
    for (const [key, way] of [["forward", 1], ["backward", -1]]) {
      const next = signals[place + way];
      if (!next || !arterial.speed_mps) continue;
      const travelS = Math.abs(next.station_m - signal.station_m) / arterial.speed_mps;
      const lean = axis.x(axis.fromS + travelS);
      for (const [startS, endS] of signal[`${key}_greens`].filter(([, timeS]) => timeS > axis.fromS)) {
        const [from, to] = [axis.x(startS), axis.x(endS)];
        bands.push(svg("polygon", { class: key, points: `${from},${y(place)} ${to},${y(place)} ${to + lean},${y(place + way)} ${from + lean},${y(place + way)}` }));
      }
    }
    const missing = missingFor(signal, corridor.time_s);
    return svg("g", {},
      strip(axis, signal.seen, signal.backward_greens, signal.backward_planned, y(place) - 9, y(place) - 16),
      strip(axis, signal.seen, signal.forward_greens, signal.forward_planned, y(place) + 1, y(place) + 12),
      svg("text", { class: "name halo", x: 2, y: y(place) - 21 }, `${signal.id} ${signal.name}`.slice(0, missing && width < 600 ? 14 : 44), missing && ` (${missing})`));
  });
  return drawing(width, height, `Time-space diagram of the greens along ${arterial.name || "the arterial"}`, hatching(), svg("g", {}, bands), svg("g", {}, axis.marks), rows);
}

export function phaseTimeline(signal) {
  const [width, height] = [panelWidth(), 25 * signal.phases.length + 24];
  const axis = timeAxis(signal.time_s, 30, width, height);
  const rows = signal.phases.map((each, place) => svg("g", {},
    svg("text", { class: "name", x: 0, y: 25 * place + 14 }, `φ${each.phase}`),
    strip(axis, signal.seen, each.greens, each.planned, 25 * place + 3, 25 * place + 14)));
  return drawing(width, height, "Each phase's greens, with its plan below", hatching(), svg("g", {}, axis.marks), rows);
}

export function rings(plan, longestS) {
  if (!plan) return note("No plan is known to run: the controller is free, in flash or out of reach.");
  const width = panelWidth();
  const x = (timeS) => 1 + (timeS / longestS) * (width - 2);
  const height = 44 * plan.rings.length + 4;
  const boxes = plan.rings.map((ring, row) => ring.map((each) => {
    const endS = each.start_s + each.split_s;
    const box = (kind, startS) => svg("rect", { class: kind, x: x(startS), y: 4 + 44 * row, width: Math.max(0, x(endS) - x(startS)), height: 38 });
    const text = (y, words) => svg("text", { class: "phase", x: x(each.start_s) + 4, y: y + 44 * row }, words);
    return [
      box("green light", each.start_s), box("yellow", endS - each.red_s - each.yellow_s), box("red", endS - each.red_s),
      text(20, `φ${each.phase}${each.coordinated ? "*" : ""}`), text(36, each.split_s),
    ];
  }));
  const barriers = [...plan.barriers_s, plan.cycle_s].map((atS) => svg("path", { class: "barrier", d: `M${x(atS)} 0V${height}` }));
  const words = plan.rings.map((ring) => ring.map((each) => `phase ${each.phase}, ${each.split_s} s`).join("; ")).join(". ");
  return drawing(width, height, `Rings and barriers: ${words}`, boxes, barriers);
}

export function queueBar(approach, longestVeh) {
  const amount = approach.valid ? approach.queue_veh.toFixed(0) : "?";
  return svg("svg", { class: "bar", viewBox: "0 0 150 18", role: "img", "aria-label": `${approach.id}: ${approach.valid ? amount : "unknown"}` },
    svg("text", { x: 0, y: 13 }, approach.id.slice(0, 5)),
    svg("rect", { class: approach.valid ? "track" : "missing", x: 32, y: 4, width: 86, height: 10, rx: 3 }),
    approach.valid && svg("rect", { class: approach.major ? "major" : "minor", x: 32, y: 4, width: (86 * approach.queue_veh) / longestVeh, height: 10, rx: 3 }),
    svg("text", { class: "name", x: 124, y: 13 }, amount));
}
