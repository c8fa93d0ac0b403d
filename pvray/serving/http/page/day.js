import { draw } from "./chart.js";
import { address, part } from "./elements.js";
import { kilowattHours } from "./units.js";

/** Show one day's forecast against its measurements, with the ways to other days. */
export function showDay(view, day) {
  const shifted = (days) => new Date(Date.parse(day.day) + days * 864e5).toISOString().slice(0, 10);
  part("earlier").href = address({ ...view, day: shifted(-1) });
  part("later").href = address({ ...view, day: shifted(1) });
  part("today").href = address({ ...view, day: null });
  part("day").value = day.day;
  part("day").onchange = (event) => event.target.value > "1971" && (location.hash = address({ ...view, day: event.target.value }));

  draw(part("chart"), day);
  onresize = () => part("chart").clientWidth && draw(part("chart"), day);
  const has = (values) => values.some((kw) => kw !== null);
  const energy = (values) => kilowattHours((values.reduce((sum, kw) => sum + kw, 0) * day.step_seconds) / 3600);
  part("legend").textContent = [
    has(day.forecast_kw) ? `Line: forecast, ${energy(day.forecast_kw)}.` : "There is no forecast for this day.",
    has(day.high_kw) ? "Shaded: its band." : "",
    has(day.measured_kw) ? `Dots: measured, ${energy(day.measured_kw)}.` : "",
    `Times are ${day.timezone}.`,
  ].join(" ");
}
