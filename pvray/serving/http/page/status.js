import { address, element, fill, link, part } from "./elements.js";
import { count, kilowattHours, percent, withLocalTimes } from "./units.js";

// Each day's field in the status, its label, and what is missing where it is not known whole.
const DAYS = [
  ["today_kwh", "Today", "forecast"],
  ["tomorrow_kwh", "Tomorrow", "forecast"],
  ["yesterday_forecast_kwh", "Yesterday, forecast", "forecast"],
  ["yesterday_measured_kwh", "Yesterday, measured", "measurement"],
];
const ROWS_SHOWN = 25;

export function showHealth(text, isTroubled) {
  part("health").textContent = text;
  part("health").classList.toggle("troubled", isTroubled);
}

/** Show the sum of these plants' days, and say what it leaves out. */
export function showEnergy(plants) {
  const tiles = DAYS.map(([field, label, missing]) => {
    const partial = plants.map((plant) => plant.partial_energy[field]).filter(Boolean);
    const kwh = plants.reduce((sum, plant) => sum + (plant.energy[field] ?? plant.partial_energy[field].kwh), 0);
    const isUnknown = partial.length === plants.length && !kwh;
    const note = isUnknown ? `There is no ${missing} for it.`
      : plants.length > 1 ? `Some hours of ${count(partial.length, "plant")} have no ${missing}.`
      : `Without ${+partial[0]?.unknown_hours.toFixed(2)} h of daylight with no ${missing}.`;
    const figure = element("dd", kilowattHours(isUnknown ? null : kwh));
    return element("div", element("dt", label), figure, partial.length ? element("small", note) : "");
  });
  part("energy").replaceChildren(...(plants.length ? tiles : []));
}

export function showRun(run) {
  const { result, message } = run.retraining ?? {};
  part("feeds").replaceChildren(result && result !== "failed" ? `Retraining: ${result}. ${message}` : "");
  part("credits").replaceChildren(
    ...run.attributions.flatMap((credit) => [link(credit.text, credit.url), ", ", link(credit.licence, credit.licence_url), ". "]),
  );
}

/** List those of the plants that have problems, the largest first. `infoOf` returns a plant's entry in `/v1/plants`. */
export function showAttention(plants, infoOf) {
  const troubled = plants.filter((plant) => plant.problems.length && infoOf(plant));
  troubled.sort((one, other) => infoOf(other).capacity_kw - infoOf(one).capacity_kw);
  part("attention").hidden = !troubled.length;
  part("attention").querySelector("ul").replaceChildren(
    ...troubled.slice(0, ROWS_SHOWN).map((plant) => {
      const [first, ...others] = plant.problems, more = others.length ? ` And ${count(others.length, "other problem")}.` : "";
      return element("li", linkTo(plant), `: ${withLocalTimes(first.message, infoOf(plant).timezone)}${more}`);
    }),
    troubled.length > ROWS_SHOWN ? element("li", `And ${count(troubled.length - ROWS_SHOWN, "smaller plant")}.`) : "",
  );
}

/** List the plants whose names fit the search, the worst of the week first. */
export function showPlants(plants) {
  const ranked = plants.toSorted((one, other) => other.live_nmae - one.live_nmae);
  (part("find").oninput = () => {
    const found = ranked.filter(({ plant }) => plant.toLowerCase().includes(part("find").value.trim().toLowerCase()));
    fill("plants", found.slice(0, ROWS_SHOWN), (plant) => [
      linkTo(plant), kilowattHours(plant.energy.today_kwh), kilowattHours(plant.energy.tomorrow_kwh), percent(plant.live_nmae),
    ]);
    part("plants-note").textContent =
      found.length > ROWS_SHOWN ? `The ${ROWS_SHOWN} with the largest errors, of ${count(found.length, "plant")}.`
      : found.length ? "" : "No name fits.";
  })();
}

function linkTo({ plant, run }) {
  return link(plant, address({ run, plant }));
}
