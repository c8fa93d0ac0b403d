import { showDay } from "./day.js";
import { address, element, part } from "./elements.js";
import { loadPlant, showPlant } from "./plant.js";
import { call } from "./server.js";
import { showAttention, showEnergy, showHealth, showPlants, showRun } from "./status.js";
import { DATE, clock, count, kilowatts, withLocalTimes } from "./units.js";

const REFRESH_MS = 60_000, RETRY_MS = 5_000;
const main = document.querySelector("main"), picker = part("plant");
let turn = 0, timer;

/** Fetch all that the address asks for. A run of one plant has no total, so it opens on the plant. */
async function load() {
  const [plants, groups, status] = await Promise.all([call("v1/plants"), call("v1/groups"), call("v1/status")]);
  const { run = plants[0].run, plant, group, day } = Object.fromEntries(new URLSearchParams(location.hash.slice(1)));
  const all = plants.filter((each) => each.run === run);
  const view = { run, plant: plant ?? (all.length === 1 && !group ? all[0].id : undefined), group, day };
  const members = group ? groups.find((each) => each.run === run && each.name === group)?.plants : view.plant && [view.plant];
  const shown = all.filter((each) => members?.includes(each.id) ?? true);
  // A retired plant has only its days.
  const details = view.plant && shown.length ? loadPlant(view, shown[0], status.time) : call("v1/day", view).then((one) => ({ day: one }));
  return { view, plants, groups, status, shown, details: await details.catch((error) => (error.status ? { error } : Promise.reject(error))) };
}

function render({ view, plants, groups, status, shown, details }) {
  const key = ({ run, id, plant }) => JSON.stringify([run, id ?? plant]);
  const infos = new Map(plants.map((plant) => [key(plant), plant])), onView = new Set(shown.map(key));
  const own = status.plants.filter((plant) => onView.has(key(plant))), run = status.runs.find((each) => each.run === view.run);
  const problems = [...status.runs, ...status.plants].flatMap((each) => each.problems).length;
  const timezone = shown[0]?.timezone ?? details.day?.timezone ?? "UTC";

  fillPicker(view, plants, groups);
  showHealth(status.ok ? "All is well" : count(problems, "problem"), !status.ok);
  part("title").textContent = view.plant ?? view.group ?? `All plants of ${view.run}`;
  warn([
    ...[run, ...(view.plant ? own : [])].flatMap((each) => each?.problems ?? []).map((problem) => problem.message),
    ...(details.error ? [details.error.message] : [...(details.warnings ?? []), ...details.day.warnings]),
  ].map((message) => withLocalTimes(message, timezone)));
  if ((part("figures").hidden = Boolean(details.error))) return;

  showRun(run);
  showEnergy(own);
  showDay(view, details.day);
  showAttention(status.plants.filter((plant) => (view.group ? own.includes(plant) : !view.plant || plant !== own[0])), (plant) => infos.get(key(plant)));
  part("of-a-plant").hidden = !details.forecast;
  part("of-many").hidden = Boolean(view.plant);
  if (details.forecast) showPlant(shown[0], own[0], details);
  else if (view.plant) part("about").textContent = "It is retired.";
  else {
    showPlants(own);
    part("about").textContent =
      `${count(shown.length, "plant")} of ${kilowatts(shown.reduce((sum, plant) => sum + plant.capacity_kw, 0))}, ` +
      `at ${clock(status.time, timezone, DATE)}.` +
      (own.some((plant) => plant.forecast_at) ? "" : " No forecast has been issued yet. Choose a plant to see an example.");
  }
}

function fillPicker(view, plants, groups) {
  if (document.activeElement === picker && picker.length) return;  // an open list would close
  const runs = [...new Set(plants.map((plant) => plant.run))], chosen = address({ ...view, day: null });
  const option = (label, target) =>
    new Option(runs.length > 1 ? `${label} (${target.run})` : label, address(target), false, address(target) === chosen);
  picker.replaceChildren(
    ...runs.filter((run) => plants.filter((plant) => plant.run === run).length > 1).map((run) => option("All plants", { run })),
    ...groups.map(({ name, run }) => option(`Group ${name}`, { run, group: name })),
    ...plants.map(({ id, run }) => option(id, { run, plant: id })),
  );
}

function warn(messages) {
  part("warnings").replaceChildren(...[...new Set(messages)].map((message) => element("li", message)));
}

/** Figures stay only while they are known to be current, and under their own name. */
function withdraw(health, isTroubled) {
  part("figures").hidden = true;
  part("title").textContent = "";
  showHealth(health, isTroubled);
  warn([]);
}

async function refresh() {
  const mine = ++turn;
  clearTimeout(timer);
  main.ariaBusy = "true";
  const [{ value, reason }] = await Promise.allSettled([load()]);
  if (mine !== turn) return;
  main.ariaBusy = "false";
  timer = setTimeout(refresh, value ? REFRESH_MS : RETRY_MS);
  if (value) return render(value);
  withdraw("No answer from the server", true);
  warn([reason.message]);
}

function begin() {
  withdraw("Loading", false);
  refresh();
}

picker.onchange = () => (location.hash = picker.value);
onhashchange = begin;
document.onvisibilitychange = () => document.hidden || begin();  // a phone stops the timers of a page that is not in front
begin();
