import { clock } from "./units.js";

const LEFT = 52, TOP = 28, MARGIN = 20, LABEL_WIDTH = 64;

/** Draw an answer of `/v1/day` at the width that there is, so that the labels keep their size on a phone. */
export function draw(svg, day) {
  const width = svg.clientWidth, right = width - MARGIN, bottom = Math.min(292, 0.6 * width);
  const highest = Math.max(0, ...day.forecast_kw, ...day.high_kw, ...day.measured_kw) || 1;
  const tick = roundStep(highest / 5), ticks = Math.ceil(highest / tick), steps = day.time.length;
  const [scale, unit] = highest < 10_000 ? [1, "kW"] : [1000, "MW"];
  const x = (at) => LEFT + (at / steps) * (right - LEFT);
  const y = (kw) => bottom - (kw / (ticks * tick)) * (bottom - TOP);
  const points = (values, rows) => rows.map((at) => `${x(at + 0.5)},${y(values[at])}`);

  svg.replaceChildren();
  svg.setAttribute("viewBox", `0 0 ${width} ${bottom + 28}`);
  const add = (tag, attributes, text = "") => {
    const shape = svg.appendChild(document.createElementNS(svg.namespaceURI, tag));
    for (const [name, value] of Object.entries(attributes)) shape.setAttribute(name, value);
    shape.textContent = text;
  };
  add("text", { x: LEFT - 8, y: 12, "text-anchor": "end" }, unit);
  for (let at = 0; at <= ticks; at++) {
    add("line", { class: "grid", x1: LEFT, x2: right, y1: y(at * tick), y2: y(at * tick) });
    add("text", { x: LEFT - 8, y: y(at * tick) + 4, "text-anchor": "end" }, ((at * tick) / scale).toLocaleString("en"));
  }
  const perHour = Math.max(1, Math.round(3600 / day.step_seconds));
  const hours = [1, 2, 3, 6, 12].find((each) => x(each * perHour) - LEFT >= LABEL_WIDTH) ?? 24;
  for (let at = 0; at < steps; at += hours * perHour) {
    add("text", { x: x(at), y: bottom + 20, "text-anchor": "middle" }, clock(day.time[at], day.timezone));
  }
  for (const rows of stretches(day.high_kw)) {
    add("polygon", { class: "band", points: [...points(day.low_kw, rows), ...points(day.high_kw, rows).reverse()] });
  }
  for (const rows of stretches(day.forecast_kw)) {
    if (rows.length > 1) add("polyline", { class: "forecast", points: points(day.forecast_kw, rows) });
    else add("circle", { class: "forecast", cx: x(rows[0] + 0.5), cy: y(day.forecast_kw[rows[0]]), r: 4 });
  }
  for (const at of stretches(day.measured_kw).flat()) {
    add("circle", { class: "measured", cx: x(at + 0.5), cy: y(day.measured_kw[at]), r: 2.2 });
  }
}

/** Return the rows of each run of known values. */
function stretches(values) {
  const found = [];
  values.forEach((value, at) => {
    if (value === null) return;
    if (found.at(-1)?.at(-1) === at - 1) found.at(-1).push(at);
    else found.push([at]);
  });
  return found;
}

function roundStep(least) {
  const power = 10 ** Math.floor(Math.log10(least));
  return [1, 2, 5, 10].map((factor) => factor * power).find((step) => step >= least);
}
