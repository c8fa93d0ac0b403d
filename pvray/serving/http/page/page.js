import { clock, draw } from "./chart.js";
import { element, part } from "./elements.js";
import { showHealth, showStatus } from "./status.js";

const DATE = { day: "numeric", month: "short", year: "numeric" };
const main = document.querySelector("main"), picker = part("plant");
const percent = (value, digits = 1) => (value === null ? "–" : `${value.toFixed(digits)}%`);
const kilowatts = (kw) => (kw === null ? "–" : `${kw.toLocaleString("en", { maximumSignificantDigits: 3 })} kW`);

async function call(path, body) {
  const post = body && { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) };
  // `fetch` refuses a URL with a password in it, which the page's own may have.
  const response = await fetch(new URL(path, location.origin + location.pathname), post);
  if (response.ok) return response.json();
  const { detail } = await response.json().catch(() => ({ detail: `The server answered ${response.status}.` }));
  throw Object.assign(new Error(detail), { status: response.status });
}

async function load(plant) {
  const about = (what, query) =>
    call(`v1/plants/${encodeURIComponent(plant.id)}/${what}?${new URLSearchParams({ run: plant.run, ...query })}`);
  const issued = await about("forecast").catch((error) => (error.status === 404 ? null : Promise.reject(error)));
  const forecast = issued ?? (await call("v1/forecast", { ...(await about("example")), record: false }));
  const span = { start: forecast.time[0], end: forecast.time.at(-1) };
  const [measured, live] = await Promise.all([about("observations", span), about("scores")]);
  return { forecast, isExample: !issued, measured, live };
}

function render(plant, { forecast, isExample, measured, live }) {
  const when = (time) => clock(time, plant.timezone, DATE);
  part("about").textContent =
    `${isExample ? "No forecast has been issued yet, so this is the example from the test period, issued" : "Issued"} ` +
    `${when(forecast.issued_at)}, by version ${forecast.version} of ${forecast.run}. Capacity ${kilowatts(plant.capacity_kw)}.`;

  const bands = draw(part("chart"), forecast, measured, plant.timezone).map(([low, high]) => `${low}–${high}`);
  const shown = bands.length > 3 ? `${bands.length} pairs of quantiles, out to ${bands[0]}` : `quantiles ${bands.join(" and ")}`;
  part("legend").textContent =
    `Line: forecast. ${bands.length ? `Bands: ${shown}. ` : ""}${measured.time.length ? "Dots: measured. " : ""}` +
    `From ${when(forecast.time[0])}, ${plant.timezone}.`;

  fill("route", forecast.route, (one) => [one.model, percent(100 * one.weight, 0), kilowatts(one.expected_error_kw)]);
  part("route-note").textContent = forecast.route.length ? "" : "None had to run, since it is night.";
  fill("scores", live.scores, (one) => [
    one.model, percent(one.nmae), percent(one.reference_nmae), percent(one.coverage, 0), one.targets,
  ]);
  part("scores-note").textContent = live.until
    ? `The week to ${when(live.until)}, in daylight. nMAE is of capacity, and coverage of quantiles ${live.interval.join("–")}.`
    : "None yet. It appears once the measurements for an issued forecast have come.";
}

function fill(table, items, cells) {
  const body = part(table).tBodies[0];
  body.replaceChildren();
  for (const item of items) body.insertRow().append(...cells(item).map((text) => element("td", text)));
}

function warn(messages) {
  part("warnings").replaceChildren(...[...new Set(messages)].map((message) => element("li", message)));
}

async function show(plants) {
  const plant = plants[picker.selectedIndex];
  main.ariaBusy = "true";
  const [outcome, status] = await Promise.allSettled([load(plant), call("v1/status")]);
  if (plant !== plants[picker.selectedIndex]) return;
  part("title").textContent = plant.id;
  part("results").hidden = part("about").hidden = outcome.status === "rejected";
  const choose = (other) => {
    picker.selectedIndex = plants.findIndex((each) => each.id === other.plant && each.run === other.run);
    show(plants);
  };
  if (status.status === "rejected") showHealth("No answer from the server", true);
  const problems = status.value ? showStatus(status.value, plant, choose) : [];
  if (outcome.status === "rejected") warn([...problems, outcome.reason.message]);
  else {
    const { forecast, live } = outcome.value;
    warn([...problems, ...forecast.warnings.filter((text) => !text.startsWith("Drift")), ...live.warnings]);  // the present drift counts
    render(plant, outcome.value);
  }
  main.ariaBusy = "false";
}

try {
  const plants = await call("v1/plants");
  const several = new Set(plants.map((plant) => plant.run)).size > 1;
  picker.append(...plants.map((plant) => new Option(several ? `${plant.id} (${plant.run})` : plant.id)));
  picker.onchange = () => show(plants);
  setInterval(() => show(plants), 60_000);
  await show(plants);
} catch (error) {
  warn([error.message]);
}
