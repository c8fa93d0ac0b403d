import { element, part } from "./elements.js";

const DAYS = {
  today_kwh: "Today",
  tomorrow_kwh: "Tomorrow",
  yesterday_forecast_kwh: "Yesterday, forecast",
  yesterday_measured_kwh: "Yesterday, measured",
};
// Each feed's name, its field in the status, and the kind of problem that it has when it is stale.
const FEEDS = [["Measurement", "measurement", "measurements"], ["Weather", "weather", "weather"], ["Forecast", "forecast", "forecast"]];
const OTHERS_SHOWN = 20;

/** Show the status with one plant in front, and return the problems that bear on it. `choose` takes another plant. */
export function showStatus(status, plant, choose) {
  const own = status.plants.find((each) => each.plant === plant.id && each.run === plant.run);
  const run = status.runs.find((each) => each.run === plant.run);
  const count = [...status.runs, ...status.plants].flatMap((each) => each.problems).length;
  showHealth(status.ok ? "All is well" : `${count} problem${count === 1 ? "" : "s"}`, !status.ok);

  const tiles = Object.entries(own ? DAYS : {}).map(([field, label]) =>
    element("div", element("dt", label), element("dd", kilowattHours(own.energy[field]))));
  part("energy").replaceChildren(...tiles);
  const ages = FEEDS.filter(([, field]) => (own?.[`${field}_age_seconds`] ?? null) !== null).flatMap(([name, field, kind]) => {
    const text = element("span", `${name} ${age(own[`${field}_age_seconds`])} old.`);
    text.classList.toggle("stale", own.problems.some((problem) => problem.kind === kind));
    return [text, " "];
  });
  const { result, message } = run.retraining ?? {};
  part("feeds").replaceChildren(...ages, result && result !== "failed" ? `Retraining: ${result}. ${message}` : "");

  const others = status.plants.filter((each) => each !== own && each.problems.length);
  part("elsewhere").hidden = !others.length;
  part("elsewhere").querySelector("ul").replaceChildren(
    ...others.slice(0, OTHERS_SHOWN).map((each) => {
      const button = Object.assign(element("button", each.plant), { onclick: () => choose(each) });
      return element("li", button, `: ${[...new Set(each.problems.map((problem) => problem.kind))].join(", ")}`);
    }),
    ...(others.length > OTHERS_SHOWN ? [element("li", `and ${others.length - OTHERS_SHOWN} more`)] : []),
  );
  part("credits").replaceChildren(
    ...run.attributions.flatMap((credit) => [link(credit.text, credit.url), ", ", link(credit.licence, credit.licence_url), ". "]),
  );
  return [...run.problems, ...(own?.problems ?? [])].map((problem) => problem.message);
}

export function showHealth(text, isTroubled) {
  part("health").textContent = text;
  part("health").classList.toggle("troubled", isTroubled);
}

function kilowattHours(kwh) {
  return kwh === null ? "–" : `${kwh.toLocaleString("en", { maximumFractionDigits: kwh < 1000 ? 1 : 0 })} kWh`;
}

function age(seconds) {
  const [size, unit] = seconds < 7200 ? [60, "min"] : seconds < 172800 ? [3600, "h"] : [86400, "days"];
  return `${Math.floor(seconds / size)} ${unit}`;
}

function link(text, href) {
  return Object.assign(element("a", text), { href });
}
