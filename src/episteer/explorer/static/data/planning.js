// The choices for the forecast, the plan and the report.

import { byId, el, fill, note } from "../dom.js";
import { readNumber } from "../numbers.js";
import { session } from "../session.js";
import { at, drawn, field, folded, group, live, numberOf, select, textBox, tick, when } from "./fields.js";
import { work } from "./work.js";

const chosen = (key) => at(() => work.choices, key);
const limit = (key) => at(() => work.choices.keep, key);
const count = (key, attributes = {}) => textBox(chosen(key), { class: "number", required: true, ...attributes });

// As a count of reports, so that it serves next week's table too.
const replayed = () => work.choices.replayed ?? String(work.seen?.replayed ?? 0);
const earlierTimes = () => (work.seen?.times ?? []).slice(0, -1).reverse();

fill(byId("forecasting"),
  field("Reports ahead", "--ahead", count("ahead")),
  field("Track record", "--backtest", select({ ...chosen("replayed"), get: replayed }, () => [
    ["0", "none"], ...earlierTimes().map((time, at) => [String(at + 1), `replay the last ${at + 1}, from ${time}`]),
  ])),
  note("A replay fits again to the rows up to that time, and is scored on the later ones."));

export const forecasting = () => ({ ahead: numberOf(work.choices.ahead), backtest: earlierTimes()[replayed() - 1] });

const ownLimits = () => (session.model?.limitLines ?? []).map((line) =>
  session.model.text.split("\n")[line - 1].replace(/\s*#[^"]*$/, "").replace(/^\s*keep\s+/, "").replace(/\s+/g, " "));
export const canAct = () => Boolean(session.model?.variables.some(({ kind, ranged }) => kind === "input" && ranged));
const canPlan = () => canAct() && (ownLimits().length > 0 || Boolean(work.choices.keep.name));
export const reportsPlan = () => canPlan() && work.choices.withPlan;

const limited = select(limit("name"), () => [
  ["", ownLimits().join("; ") || "choose…"],
  ...(session.model?.limitable ?? []).map(({ name, description }) =>
    [name, description ? `${name}: ${description}` : name, ownLimits().length ? "In place of that" : undefined]),
], { "aria-label": "What to keep" });
const risk = count("risk", { "aria-label": "Risk, in percent" });
live(limited, () => (limited.required = !ownLimits().length));
live(risk, () => {
  const percent = numberOf(work.choices.risk);
  if (percent < 1 || percent > 99) risk.setCustomValidity("Type a percentage from 1 to 99.");
});
const form = {
  get: () => work.choices.form,
  set: (form) => Object.assign(work.choices, { form, size: form === "phases" ? "3" : "" }),
};

fill(byId("advising"),
  group("Keep", "--keep", limited, when(() => work.choices.keep.name, el("div", { class: "row" },
    select(limit("side"), () => [["<=", "at most"], [">=", "at least"]], { "aria-label": "Side of this limit" }),
    textBox(limit("bound"), { class: "number", required: true, "aria-label": "Bound of this limit" })))),
  group("Risk", "--risk", el("div", { class: "row" }, "It may break in", risk, "% of futures")),
  group("Form", "--phases --hold --window", el("div", { class: "row" },
    select(form, () => [["phases", "In"], ["hold", "Changed every"], ["window", "One stretch of"]], { "aria-label": "Form of the plan" }),
    count("size", { "aria-label": "Size of the form" }),
    drawn(el("span"), () => (work.choices.form === "phases" ? "phases" : session.model?.units), (words) => words))),
  field("The plan ends", "--until", textBox(chosen("until"), { placeholder: "at the model’s horizon" })),
  folded("More about the plan",
    tick("Ignore the aftermath", chosen("onlyWithinRun"), "--no-aftermath", ": the limit may break once the plan has ended")));

export function planning() {
  const { keep: { name, side, bound }, risk, form, size, until, onlyWithinRun } = work.choices;
  return {
    keep: name && `${name} ${side} ${numberOf(bound)}`,
    risk: Number((numberOf(risk) / 100).toPrecision(12)),
    [form]: numberOf(size),
    until: until && (Number.isNaN(readNumber(until)) ? until : readNumber(until)),
    onlyWithinRun,
  };
}

fill(byId("reporting"),
  when(canPlan, tick("With the plan", chosen("withPlan"))),
  when(() => !canPlan(), note("It has the fit and the forecast. There is no plan to add.")),
  when(reportsPlan, tick("With sliders for the reader", chosen("live"), "--live")));
