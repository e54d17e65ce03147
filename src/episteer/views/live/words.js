// What the live page says: numbers, times, verdicts and warnings.

import { dateOf } from "../../explorer/static/calendar.js";

const formats = new Map();

/** So many significant digits, or all those before the point. */
export function number(value, digits = 4) {
  if (!Number.isFinite(value)) return "no number";
  const size = Math.abs(value);
  if (size && (size < 1e-4 || size >= 1e15)) return Number(value.toPrecision(digits)).toExponential();
  const shown = Math.max(digits, Math.floor(Math.log10(size || 1)) + 1);
  if (!formats.has(shown)) formats.set(shown, new Intl.NumberFormat("en-US", { maximumSignificantDigits: shown, useGrouping: true }));
  const text = formats.get(shown).format(value + 0);
  return size < 9999.5 ? text.replace(",", "") : text;
}

const DAY = new Intl.DateTimeFormat("en-GB", { timeZone: "UTC", day: "numeric", month: "long", year: "numeric" });

/** As in "on day 18.81" or "on 9 March 2020". */
export function moment(clock, time) {
  const { words, seconds } = clock;
  const date = new Date(dateOf(clock, time));
  if (Number.isNaN(date.getTime())) return words.join(number(time, Math.abs(time) >= 1000 ? 5 : 4));
  return `on ${DAY.format(date)}${seconds && seconds < 86400 ? `, ${date.toISOString().slice(-13, -8)}` : ""}`;
}

const ELSEWHERE = new Set(["SLOW", "TOO_STIFF", "CHATTERING"]);
const CAUSES = {
  BROKE_DOWN: "a value is no longer a finite number, or changes too fast to follow",
  SLOW: "it needs more steps than this page takes",
  TOO_STIFF: "it is stiff, and too large for this page’s stiff method",
  CHATTERING: "it slides along a switch, which this page cannot follow",
  ENDLESS_EVENTS: "its events set each other off without end",
  PILING_UP: "an event happens ever more often",
  PERIOD: "the period of an event is not a positive number",
  REPEATS: "an event repeats too often",
  WAIT: "an event’s wait is negative or not a number",
  WAITING: "too many firings of an event are waiting",
  LAG: "the lag of a delay is negative, or not a whole number of steps in discrete time",
  HISTORY: "its delays need too much memory",
  SHARE: "the shares of a delayed flow are negative, or add up to more than all",
};

export function failed(clock, { status, time, name, least, message }, what = "The run") {
  if (status === "STAY") return `The mean stay in ${name} must be ${least ? `at least ${number(least)}` : "positive"}.`;
  if (status === "BROWSER") return `This browser cannot finish the run (${message}).`;
  const advice = ELSEWHERE.has(status) ? " Episteer itself may finish it." : "";
  return `${what} stops${time === null ? "" : ` ${moment(clock, time)}`}: ${CAUSES[status]}.${advice}`;
}

/** `state` is kept, broken or unknown. */
export function judged({ clock, hasInputs, program }, label, { bound, upper, closing, during, overall }, laterFailure) {
  const extreme = ({ worst, time, kept }) => {
    // A broken limit must not read as met.
    const digits = [4, 5, 6, 7, 8].find((count) => kept || number(worst, count) !== number(bound, count)) ?? 8;
    if (closing) return `it comes to ${number(worst, digits)}`;
    return `${label} ${upper ? "peaks at" : "falls to"} ${number(worst, digits)} ${moment(clock, time)}`;
  };
  const limit = `The limit ${label} ${upper ? "≤" : "≥"} ${number(bound, 6)}`;
  const verdict = (state, sentence) => ({ state, sentence: `${limit} ${sentence}` });
  if (during.kept === null) return verdict("unknown", "cannot be judged: one of its sides is not a number.");
  if (!during.kept) {
    const later = program.aftermath && overall.kept === false && overall !== during;
    return verdict("broken", `is broken: ${extreme(during)}.${later ? ` After the horizon, ${extreme(overall)}.` : ""}`);
  }
  if (closing) return verdict("kept", `holds: ${extreme(during)}.`);
  const onlyDuring = (state) => (program.aftermath ? state : "kept");
  if (overall.kept === null) {
    const why = laterFailure ? failed(clock, laterFailure, "The run after it") : `After it, ${label} is not a number.`;
    return verdict(onlyDuring("unknown"), `holds up to the horizon, but what follows is not known. ${why}`);
  }
  if (overall.kept) return verdict("kept", `holds, also after the horizon: ${extreme(overall)}.`);
  const released = hasInputs ? "with the inputs at their defaults, " : "";
  return verdict(onlyDuring("broken"), `holds up to the horizon, but breaks after it: ${released}${extreme(overall)}.`);
}

export function noted(clock, { kind, state, time }) {
  const when = moment(clock, time);
  return {
    OVERDRAWN: `${state} is below zero ${when}, though it counts individuals.`,
    CLAMPED: `The clamp holds ${state} at zero ${when}; flows out of it can still deliver in full.`,
    REGREW: `${state} fell below the tolerance and had grown again ${when}, so that rise is unreliable.`,
    ROUGH: `A condition or a peak changes too quickly to be followed ${when}, so switches and peaks may be wrong.`,
  }[kind];
}

export const doubted = (clock, time) =>
  `A run at another tolerance differs ${moment(clock, time)}: the model amplifies small errors, so the values from then on are unreliable.`;
