import { clockTime, note, svg } from "./dom.js";

const WIDTH = 1100;
const SPAN_S = 300;

export function timeSpace(corridor) {
  const [left, top, bottom] = [150, 26, 46];
  const height = Math.max(290, 46 * corridor.signals.length);
  const farM = Math.max(1, ...corridor.signals.map((signal) => signal.station_m));
  const fromS = corridor.time_s - SPAN_S;
  const x = (timeS) => left + ((Math.max(timeS, fromS) - fromS) / SPAN_S) * (WIDTH - left - 8);
  const y = (signal) => height - bottom - (signal.station_m / farM) * (height - top - bottom);
  const marks = [];
  for (let timeS = Math.ceil(fromS / 60) * 60; timeS < corridor.time_s - 8; timeS += 60) {
    marks.push(svg("path", { class: "rule", d: `M${x(timeS)} 8V${height - 26}` }));
    marks.push(svg("text", { x: x(timeS), y: height - 8, "text-anchor": "middle" }, clockTime(timeS)));
  }
  const paths = [];
  corridor.signals.forEach((signal, place) => {
    for (const [key, way] of [["forward_greens", 1], ["backward_greens", -1]]) {
      const band = (kind, startS, endS) =>
        svg("rect", { class: kind, x: x(startS), y: y(signal) + (way > 0 ? 1 : -7), width: x(endS) - x(startS), height: 6 });
      const greens = signal[key];
      const next = corridor.signals[place + way];
      marks.push(band("unknown", fromS, corridor.time_s));
      if (greens.length) marks.push(band("red", greens[0][0], Math.max(signal.status_time_s, greens[0][0])));
      for (const [startS, endS] of greens) {
        marks.push(band("green", startS, endS));
        if (!next || !corridor.speed_mps) continue;
        const travelS = Math.abs(next.station_m - signal.station_m) / corridor.speed_mps;
        const [firstS, lastS] = [Math.max(startS, fromS), endS];
        const points = [[firstS, signal], [lastS, signal], [lastS + travelS, next], [firstS + travelS, next]];
        if (lastS > firstS) paths.push(svg("polygon", { class: key, points: points.map(([t, at]) => `${x(t)},${y(at)}`).join(" ") }));
      }
    }
    marks.push(svg("text", { class: "name", x: 0, y: y(signal) + 4 }, `${signal.id} ${signal.name}`.slice(0, 22)));
  });
  return svg("svg", { viewBox: `0 0 ${WIDTH} ${height}`, role: "img", "aria-label": "Time-space diagram" }, paths, marks);
}

export function rings(plan, longestS) {
  if (!plan) return note("No plan is known to run: the controller is free, in flash or out of reach.");
  const x = (timeS) => 1 + (timeS / longestS) * (WIDTH - 2);
  const height = 44 * plan.rings.length + 4;
  const boxes = plan.rings.map((ring, row) => ring.map((each) => {
    const endS = each.start_s + each.split_s;
    const box = (kind, startS) => svg("rect", { class: kind, x: x(startS), y: 4 + 44 * row, width: Math.max(0, x(endS) - x(startS)), height: 38 });
    return [
      box(each.coordinated ? "green" : "green light", each.start_s),
      box("yellow", endS - each.red_s - each.yellow_s),
      box("red", endS - each.red_s),
      svg("text", { class: each.coordinated ? "phase inverse" : "phase", x: x(each.start_s) + 7, y: 28 + 44 * row }, `φ${each.phase} · ${each.split_s}`),
    ];
  }));
  const barriers = [...plan.barriers_s, plan.cycle_s].map((atS) => svg("path", { class: "barrier", d: `M${x(atS)} 0V${height}` }));
  return svg("svg", { viewBox: `0 0 ${WIDTH} ${height}`, role: "img", "aria-label": "Ring-and-barrier diagram" }, boxes, barriers);
}

export function queueBar(approach, longestVeh) {
  const kind = !approach.valid ? "unknown" : approach.major ? "major" : "minor";
  return svg("svg", { class: "bar", viewBox: "0 0 150 18" },
    svg("text", { x: 0, y: 13 }, approach.id.slice(0, 5)),
    svg("rect", { class: "track", x: 32, y: 4, width: 86, height: 10, rx: 3 }),
    svg("rect", { class: kind, x: 32, y: 4, width: (86 * approach.queue_veh) / longestVeh, height: 10, rx: 3 }),
    svg("text", { class: "name", x: 124, y: 13 }, approach.queue_veh.toFixed(0)));
}
