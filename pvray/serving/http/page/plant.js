import { element, fill, part } from "./elements.js";
import { call } from "./server.js";
import { DATE, age, clock, dateAt, kilowatts, percent } from "./units.js";

// Each feed's name, its field in the status, and the kind of problem that it has when it is stale.
const FEEDS = [["Measurement", "measurement", "measurements"], ["Weather", "weather", "weather"], ["Forecast", "forecast", "forecast"]];
// What a forecast lacked when it was made. The status says whether that is still so.
const WATCHED = /^(Drift|The measurements are stale|The weather is stale)/;

/** Fetch a plant's latest forecast, its live scores and a day: by default today, or the last that has a forecast. */
export async function loadPlant(view, plant, now) {
  const about = (what) => call(`v1/plants/${encodeURIComponent(plant.id)}/${what}`, { run: plant.run });
  const issued = await about("forecast").catch((error) => (error.status === 404 ? null : Promise.reject(error)));
  const forecast = issued ?? (await call("v1/forecast", {}, { ...(await about("example")), record: false }));
  const isPast = Date.parse(forecast.time.at(-1)) < Date.parse(now) - 864e5;
  const date = view.day ?? (isPast ? dateAt(forecast.time[0], plant.timezone) : null);
  const [day, live] = await Promise.all([
    issued || view.day ? call("v1/day", { ...view, day: date }) : asDay(forecast, plant),
    about("scores"),
  ]);
  const warnings = issued || !view.day ? forecast.warnings.filter((text) => !WATCHED.test(text)) : [];
  return { day, forecast, isExample: !issued, live, warnings: [...warnings, ...live.warnings] };
}

export function showPlant(plant, status, { forecast, isExample, live }) {
  const when = (time) => clock(time, plant.timezone, DATE);
  part("about").textContent =
    `${isExample ? "No forecast has been issued yet, so this is the example from the test period, issued" : "Issued"} ` +
    `${when(forecast.issued_at)}, by version ${forecast.version} of ${forecast.run}. Capacity ${kilowatts(plant.capacity_kw)}.`;

  for (const [name, field, kind] of FEEDS) {
    const seconds = status?.[`${field}_age_seconds`] ?? null;
    if (seconds === null) continue;
    const text = element("span", `${name} ${age(seconds)} old.`);
    text.classList.toggle("stale", status.problems.some((problem) => problem.kind === kind));
    part("feeds").append(" ", text);
  }
  fill("route", forecast.route, (one) => [one.model, percent(100 * one.weight, 0), kilowatts(one.expected_error_kw)]);
  part("route-note").textContent = forecast.reason ?? "";
  fill("scores", live.scores, (one) => [
    one.model, percent(one.nmae), percent(one.reference_nmae), percent(one.coverage, 0), one.targets,
  ]);
  part("scores-note").textContent = live.until
    ? `The week to ${when(live.until)}, in daylight. nMAE is of capacity, and coverage of quantiles ${live.interval.join("–")}.`
    : "None yet. It appears once the measurements for an issued forecast have come.";
}

/** The example is not on record, so the server has no day of it. */
function asDay({ time, forecast_kw, quantiles }, { timezone }) {
  const levels = Object.keys(quantiles).sort((a, b) => a - b), unknown = time.map(() => null);
  const step_seconds = time.length > 1 ? (Date.parse(time[1]) - Date.parse(time[0])) / 1000 : 3600;
  const [low_kw, high_kw] = [quantiles[levels[0]], quantiles[levels.at(-1)]];
  return { day: dateAt(time[0], timezone), timezone, time, step_seconds, forecast_kw, low_kw, high_kw, measured_kw: unknown, warnings: [] };
}
