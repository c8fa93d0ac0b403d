const LEFT = 64, RIGHT = 872, TOP = 28, BOTTOM = 292;

/** Draw a forecast, its bands and any measurements. Return the pairs of quantile levels that make the bands. */
export function draw(svg, forecast, measured, timezone) {
  const levels = Object.keys(forecast.quantiles).sort((a, b) => a - b);
  const bands = levels.slice(0, levels.length >> 1).map((low, at) => [low, levels.at(-1 - at)]);
  const dots = measured.time.map((time, at) => [time, measured.power_kw?.[at]]).filter(([, kw]) => kw >= 0 && kw !== null);
  const highest = Math.max(...forecast.forecast_kw, ...forecast.quantiles[levels.at(-1)], ...dots.map(([, kw]) => kw));
  const tick = roundStep((highest || 1) / 5), ticks = Math.ceil((highest || 1) / tick);
  const [first, last] = [forecast.time[0], forecast.time.at(-1)].map(Date.parse);
  const x = (time) => LEFT + (last > first ? (Date.parse(time) - first) / (last - first) : 0.5) * (RIGHT - LEFT);
  const y = (kw) => BOTTOM - (kw / (ticks * tick)) * (BOTTOM - TOP);
  const points = (values) => values.map((kw, at) => `${x(forecast.time[at])},${y(kw)}`);

  svg.replaceChildren();
  const add = (tag, attributes, text = "") => {
    const shape = svg.appendChild(document.createElementNS(svg.namespaceURI, tag));
    for (const [name, value] of Object.entries(attributes)) shape.setAttribute(name, value);
    shape.textContent = text;
  };
  add("text", { x: LEFT - 8, y: 12, "text-anchor": "end" }, "kW");
  for (let at = 0; at <= ticks; at++) {
    add("line", { class: "grid", x1: LEFT, x2: RIGHT, y1: y(at * tick), y2: y(at * tick) });
    add("text", { x: LEFT - 8, y: y(at * tick) + 4, "text-anchor": "end" }, (at * tick).toLocaleString("en"));
  }
  const weekday = last - first > 864e5 ? "short" : undefined;
  for (const time of forecast.time.filter((_, at) => at % Math.ceil(forecast.time.length / 8) === 0)) {
    add("text", { x: x(time), y: BOTTOM + 20, "text-anchor": "middle" }, clock(time, timezone, { weekday }));
  }
  for (const [low, high] of bands) {
    add("polygon", { class: "band", points: [...points(forecast.quantiles[low]), ...points(forecast.quantiles[high]).reverse()] });
  }
  add("polyline", { class: "forecast", points: points(forecast.forecast_kw) });
  if (first === last) add("circle", { class: "forecast", cx: x(forecast.time[0]), cy: y(forecast.forecast_kw[0]), r: 5 });
  for (const [time, kw] of dots) add("circle", { class: "measured", cx: x(time), cy: y(kw), r: 2.2 });
  return bands;
}

/** Write a time on the plant's clock. Browsers do not know fixed offsets such as UTC+9:30 by name. */
export function clock(time, timezone, parts = {}) {
  const [, sign, hours, minutes] = /^(?:UTC|GMT)?([+-])(\d\d?)(?::?(\d\d))?$/.exec(timezone) ?? [];
  const shift = sign ? Number(`${sign}1`) * (hours * 60 + Number(minutes ?? 0)) * 6e4 : 0;
  const options = { timeZone: sign ? "UTC" : timezone, hour: "2-digit", minute: "2-digit", ...parts };
  return new Date(Date.parse(time) + shift).toLocaleString("en-GB", options);
}

function roundStep(least) {
  const power = 10 ** Math.floor(Math.log10(least));
  return [1, 2, 5, 10].map((factor) => factor * power).find((step) => step >= least);
}
