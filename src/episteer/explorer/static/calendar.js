// Between a model's times and dates. A clock has its `origin`, and its unit in `seconds` or `months`.
// Dates are milliseconds since 1970, in UTC.

const ISO = /^(\d{4}-\d\d-\d\d)(?:[T ](\d\d:\d\d(?::\d\d)?))?$/;

const begins = (month) => new Date(0).setUTCFullYear(1970, month, 1);

/** Months since 1970, each with its true length. */
function monthsTo(date) {
  const whole = 12 * (new Date(date).getUTCFullYear() - 1970) + new Date(date).getUTCMonth();
  return whole + (date - begins(whole)) / (begins(whole + 1) - begins(whole));
}

function afterMonths(months) {
  const whole = Math.floor(months);
  return begins(whole) + (months - whole) * (begins(whole + 1) - begins(whole));
}

/** To the second, or NaN if the clock has no such date. */
export function dateOf({ origin, seconds, months }, time) {
  const exact = seconds ? origin + 1000 * seconds * time : afterMonths(monthsTo(origin) + months * time);
  return new Date(Math.round(exact / 1000) * 1000).getTime();
}

export const timeOf = ({ origin, seconds, months }, date) =>
  seconds ? (date - origin) / 1000 / seconds : (monthsTo(date) - monthsTo(origin)) / months;

/** As in 2020-03-09, with the time of day if it has one. */
export const writtenDate = (date) =>
  new Date(date).toISOString().replace(/(T00:00)?:00\.000Z|\.000Z/, "").replace("T", " ");

/** What `writtenDate` writes. Anything else is NaN, as is 30 February. */
export function readDate(text) {
  const [, day, hour = "00:00"] = text.trim().match(ISO) ?? [];
  const date = Date.parse(`${day}T${hour}Z`);
  return !Number.isNaN(date) && writtenDate(date).startsWith(day) ? date : NaN;
}
