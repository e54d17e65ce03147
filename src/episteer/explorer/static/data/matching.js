// What each column measures, and which numbers are estimated.

import { byId, el, fill, named, note } from "../dom.js";
import { written } from "../numbers.js";
import { timeForm } from "../run/times.js";
import { on, session } from "../session.js";
import { goToTab } from "../tabs.js";
import { at, drawn, field, folded, group, linked, live, numberOf, rows, select, textBox, tick, when } from "./fields.js";
import { seriesNames } from "./table.js";
import { work } from "./work.js";

const FORMULA = " ";
const KINDS = {
  line: "As the model observes it", new: "New since the row before", level: "How many there are at the time",
};
const NOISES = [
  ["negbin", "negbin: most reported counts"], ["poisson", "poisson: counts with little scatter"],
  ["normal", "normal: measurements"], ["lognormal", "lognormal: relative errors"],
];

const model = () => session.model ?? { observed: [], measurable: [], variables: [] };
const elementsOf = (...kinds) => model().variables.filter(({ kind }) => kinds.includes(kind))
  .flatMap(({ elements, description }) => elements.map((name) => [name, description ? `${name}: ${description}` : name]));
const alike = (a, b) => new Set([a, b].map((name) => name.toLowerCase().replace(/[\s_-]/g, ""))).size === 1;
const absent = () => model().observed.flatMap(({ columns }) => columns)
  .filter((column) => !seriesNames().some((name) => alike(name, column)));
const usesOwnLines = () => model().observed.length > 0 && (work.choices.own ?? !absent().length);

// A guess, until the user makes a match: columns that are named as the model's states are.
on("seen described", () => {
  if (work.choices.matched) return;
  const levels = model().variables.filter(({ kind }) => kind === "state");
  const found = seriesNames().filter((name) => levels.some(({ elements }) => elements.includes(name)));
  const lone = seriesNames().length === 1 ? { column: seriesNames()[0] } : {};
  work.choices.matches = found.length ? found.map((name) => ({ column: name, what: name })) : [lone];
});

const noiseOf = ({ noise, column }) =>
  noise || (work.series.find(({ name }) => name === column)?.counts ? "negbin" : "normal");
const hasFactor = ({ what }) => model().measurable.some(({ name, kind }) => name === what && kind !== "line");
const formulaOf = (row) =>
  row.what === FORMULA ? row.formula : row.factor && hasFactor(row) ? `${row.factor}*${row.what}` : row.what;

/** The columns that are taken for new cases, and that look like their sum so far. */
function possibleTotals() {
  const pairs = usesOwnLines()
    ? model().observed.map(({ line, columns }) => [line, columns[0]])
    : work.choices.matches.map((row) => [formulaOf(row), row.column ?? ""]);
  const isNew = (name) => pairs.some(([formula, column]) => /\bnew\(/.test(formula) && alike(column, name));
  return work.series.filter(({ name, rising }) => rising && isNew(name)).map(({ name }) => name);
}

function match(row, number) {
  const label = (words) => ({ "aria-label": `${words} of match ${number}` });
  const needed = (box) => live(box, () => (box.required = !usesOwnLines()));
  const measurable = () => model().measurable.map(({ name, description, kind }) =>
    [name, description ? `${name}: ${description}` : name, KINDS[kind]]);
  return [
    field("Column", false, needed(select(at(row, "column"), () => [["", "choose…"], ...seriesNames().map((name) => [name])], label("Column")))),
    field("Measures", false, needed(select(at(row, "what"), () => [["", "choose…"], [FORMULA, "a formula…"], ...measurable()], label("Measure")))),
    when(() => row().what === FORMULA, field("Formula", false,
      textBox(at(row, "formula"), { ...label("Formula"), required: true, placeholder: "such as 0.5*new(infection)" }))),
    when(() => hasFactor(row()), field("Multiplied by", false,
      select(at(row, "factor"), () => [["", "nothing"], ...elementsOf("param")], label("Factor")))),
    field("Noise", "--noise", select({ ...at(row, "noise"), get: () => noiseOf(row()) }, () => NOISES, label("Noise"))),
  ];
}

const matches = group("Matches", "--match", rows(() => work.choices.matches, "match", () => ({}), match));
matches.addEventListener("change", () => (work.choices.matched = true));
fill(byId("matching"),
  when(() => model().observed.length, el("div", {},
    tick("Use the model’s own observe lines", { ...at(() => work.choices, "own"), get: usesOwnLines }),
    drawn(el("div", { class: "lines" }), () => [model().observed, absent()], ([observed, lacking]) => [
      observed.map(({ line }) => el("code", {}, line)),
      lacking.length && note(`The table has no ${lacking.map((name) => `“${name}”`).join(" or ")}, which they read.`),
    ]))),
  when(() => !usesOwnLines(), matches),
  drawn(el("div"), possibleTotals, (names) => names.map((name) =>
    el("p", { class: "caution" }, linked(`“${name}” never falls. If it is a running total, tick it under --cumulative.`)))));

const isUsual = ({ kind, ranged }) => kind === "param" && ranged;
const entryOf = (variable) => work.choices.free.find(({ name }) => name === variable.name) ?? {};
const isFree = (variable) => entryOf(variable).free ?? isUsual(variable);

function unknown(variable) {
  const place = (key) => ({
    get: () => entryOf(variable)[key],
    set(value) {
      if (!entryOf(variable).name) work.choices.free.push({ name: variable.name });
      entryOf(variable)[key] = value;
    },
  });
  const end = (key, words, side) => {
    const placeholder = variable.ranged ? written(variable.range[side]) : key;
    const box = textBox(place(key), { class: "number", "aria-label": `${words} ${variable.name}`, placeholder });
    return live(box, () => (box.required = !variable.ranged && Boolean(place("low").get() || place("high").get())));
  };
  const description = variable.kind === "state" ? `${variable.description} at the start` : variable.description;
  return el("div", { class: "unknown" },
    tick(named(variable.name, description), { ...place("free"), get: () => isFree(variable) }),
    when(() => isFree(variable), el("div", { class: "ends" }, end("low", "Lowest", 0), "to", end("high", "Highest", 1))));
}

const unknowns = (test) => drawn(el("div"), () => model().variables.filter(test), (all) => all.map(unknown));
const setting = (key) => at(() => work.choices.fitting, key);

function change(row, number) {
  return [
    select(at(row, "name"), () => [["", "number…"], ...elementsOf("param", "input")], { "aria-label": `Number of change ${number}`, required: true }),
    "from",
    textBox(at(row, "time"), { "aria-label": `Time of change ${number}`, required: true, placeholder: "date or time" }),
  ];
}

/** A slider holds for a number that is not estimated. */
export function fixedValues() {
  const held = ([name]) => !session.model?.elements.has(name) || !isFree(session.model.elements.get(name).variable);
  return Object.fromEntries(Object.entries(session.view.values).filter(held));
}

function fromThePage() {
  if (!session.model) return [];
  const steps = (list) => list.map(([time, level]) => `${written(level)} from ${timeForm().write(time)}`).join(", ");
  return [
    Object.entries(fixedValues()).map(([name, value]) => `${name} = ${written(value)}`).join(", "),
    Object.entries(session.view.inputs).map(([name, list]) => `${name} is ${steps(list)}`).join("; "),
  ];
}

fill(byId("fitting"),
  group("Estimate", "--free", unknowns(isUsual), folded("Other numbers", unknowns((variable) => !isUsual(variable)))),
  group("Sliders and measures so far", "--set --input",
    drawn(el("div"), fromThePage, ([values, measures]) => [
      note(values ? `From the sliders: ${values}.` : "The other numbers are the model’s own."),
      note(measures ? `Taken as the measures in force: ${measures}.` : "No schedule of measures is drawn."),
    ]),
    el("button", { type: "button", class: "small", onclick: () => goToTab("numbers") }, "Change them")),
  group("Unknown changes", "--steps", note("Estimate a new level from a date on."),
    rows(() => work.choices.steps, "change", () => ({}), change)),
  folded("More about the fit",
    field("The model starts at", "--start", textBox(setting("start"), { placeholder: "date or time in the table" })),
    field("A row of new cases covers", "--covers", select(setting("covers"), () =>
      [["", "as its dates say"], ["before", "before: the time up to its date"], ["after", "after: the time from its date"]])),
    field("Length of a row’s interval", "--interval", textBox(setting("interval"), { class: "number" })),
    field("Cases of an empty row", "--gaps", select(setting("gaps"), () =>
      [["", "not known"], ["carry", "carry: they are in the next report"], ["lost", "lost: they are in no report"]])),
    field("Chance in the outbreak", "--method", select(setting("method"), () =>
      [["", "none, but for the model’s drifts"], ["binomial", "binomial: individuals, in steps"], ["exact", "exact: individuals, event by event"]])),
    tick("Bayesian fit", setting("bayes"), "--bayes"),
    field("Seed", "--seed", textBox(setting("seed"), { class: "number", placeholder: "0" }))));

function free() {
  const texts = model().variables.filter(isFree).map((variable) => {
    const ends = ["low", "high"].map((key) => numberOf(entryOf(variable)[key]));
    if (ends.every((end) => end === undefined)) return variable.name;
    return `${variable.name}=${ends.map((end, side) => end ?? variable.range[side]).join("..")}`;
  });
  const usual = model().variables.filter(isUsual).map(({ name }) => name);
  return String(texts) === String(usual) ? [] : texts.length ? texts : ["none"];
}

/** The choices as the server takes them. */
export function fitting() {
  const { matches, steps, fitting: { start, covers, gaps, method, bayes, interval, seed } } = work.choices;
  const matched = usesOwnLines() ? [] : matches;
  const noises = new Set(matched.map(noiseOf));
  return {
    match: matched.map((row) => `${formulaOf(row)}=${row.column}`),
    noise: noises.size > 1 ? matched.map((row) => `${row.column}=${noiseOf(row)}`) : [...noises],
    free: free(),
    steps: steps.map(({ name, time }) => `${name}=${time}`),
    start, covers, gaps, method, bayes, interval: numberOf(interval), seed: numberOf(seed),
  };
}
