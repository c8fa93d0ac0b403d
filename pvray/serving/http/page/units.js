export const DATE = { day: "numeric", month: "short", year: "numeric" };

export const percent = (value, digits = 1) => (value === null ? "–" : `${value.toFixed(digits)}%`);
export const kilowatts = (kw) => scaled(kw, "W");
export const kilowattHours = (kwh) => scaled(kwh, "Wh");
export const count = (number, thing) => `${number.toLocaleString("en")} ${thing}${number === 1 ? "" : "s"}`;

export function age(seconds) {
  const [size, unit] = seconds < 7200 ? [60, "min"] : seconds < 172800 ? [3600, "h"] : [86400, "days"];
  return `${Math.floor(seconds / size)} ${unit}`;
}

/** Write a time on the plant's clock. */
export function clock(time, timezone, parts = {}) {
  return local(time, timezone, "en-GB", { hour: "2-digit", minute: "2-digit", ...parts });
}

/** Return the plant's date at a time, like 2026-06-01. */
export function dateAt(time, timezone) {
  return local(time, timezone, "sv", { dateStyle: "short" });
}

/** The server's messages are for every client, so their times are in UTC. */
export function withLocalTimes(message, timezone) {
  return message.replace(/\d{4}-\d\d-\d\dT\d\d:\d\d(:\d\d)?(Z|\+00:00)/g, (time) => clock(time, timezone, DATE));
}

// Browsers do not know fixed offsets such as UTC+9:30 by name.
function local(time, timezone, language, parts) {
  const [, sign, hours, minutes] = /^(?:UTC|GMT)?([+-])(\d\d?)(?::?(\d\d))?$/.exec(timezone) ?? [];
  const shift = sign ? Number(`${sign}1`) * (hours * 60 + Number(minutes ?? 0)) * 6e4 : 0;
  return new Date(+new Date(time) + shift).toLocaleString(language, { timeZone: sign ? "UTC" : timezone, ...parts });
}

function scaled(kilo, unit) {
  if (kilo === null) return "–";
  const [value, prefix] = kilo < 10_000 ? [kilo, "k"] : [kilo / 1000, "M"];
  return `${value.toLocaleString("en", { maximumFractionDigits: value < 1 ? 2 : value < 1000 ? 1 : 0 })} ${prefix}${unit}`;
}
