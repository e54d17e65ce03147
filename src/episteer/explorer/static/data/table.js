// The table: the file, how it was read, and the controls that correct that.

import { ask, Job, Newest, Problem, uploaded } from "../api.js";
import { byId, commandBox, el, fill, note } from "../dom.js";
import { emit, on } from "../session.js";
import { showTab } from "../tabs.js";
import {
  at, field, folded, group, markup, refusal, rows, select, textBox, tick, ticks, warningList, when,
} from "./fields.js";
import { forgetTable, readAfresh, work } from "./work.js";

const LARGEST_TABLE = 20e6;
const MOST_TICKS = 40;
const PAUSE = 600;
const DATE_FORMS = {
  dmy: "day, month, year", mdy: "month, day, year", ymd: "year, month, day", week: "ISO weeks, from Monday",
  mmwr: "US weeks, from Sunday", month: "months", serial: "a spreadsheet’s days", number: "plain numbers",
};
const ENCODINGS = {
  "utf-8": "Unicode", "utf-16": "Unicode", cp1252: "Western European", cp1250: "Central European", cp1251: "Cyrillic",
  cp1253: "Greek", cp1254: "Turkish", cp1255: "Hebrew", cp1256: "Arabic", cp1257: "Baltic", cp850: "DOS",
  "mac-roman": "old Mac", cp932: "Japanese", gb18030: "Chinese", big5: "traditional Chinese", cp949: "Korean",
};

const job = new Job(byId("table-job"));
const chosen = (key) => at(() => work.reading, key);
const columns = () => work.seen?.columns ?? [];
const names = () => columns().map(({ name }) => [name]);
const numeric = () => columns().filter((column) => column.numeric).map(({ name }) => name);
const explained = (meanings) => Object.entries(meanings).map(([value, words]) => [value, `${value}: ${words}`]);

/** The series' names, or else the best guess at them. */
export const seriesNames = () => (work.series.length ? work.series.map(({ name }) => name) : numeric());

/** The choices as the server takes them. A filter with no value yet is none. */
export function reading() {
  const { time, where, missing, columns, ...plain } = work.reading;
  const filters = where.filter(({ column, value }) => column && value);
  return Object.fromEntries(Object.entries({
    ...plain,
    time: time[0] && time.slice(0, time[1] ? 3 : 1).filter(Boolean).join(","),
    where: filters.map(({ column, value }) => `${column}=${value.trim()}`),
    missing: missing.map(({ text }) => text).filter(Boolean),
  }).filter(([, value]) => value === true || value?.length).sort());
}

/** The first option leaves it to the reader, and says what that found. */
function guessed(place, fact, options) {
  const found = () => !place.get() && work.seen?.readAs?.[fact];
  return select(place, () => [["", found() ? `as found: ${found()}` : "automatic"], ...options()]);
}

function filter(row, number) {
  const labels = () => columns().find(({ name }) => name === row().column)?.labels;
  const column = { get: () => row().column, set: (column) => Object.assign(row(), { column, value: "" }) };
  return [
    select(column, () => [["", "column…"], ...names()], { "aria-label": `Column of filter ${number}` }),
    "is",
    when(() => labels() !== null, select(at(row, "value"), () =>
      [["", "value…"], ...(labels() ?? []).map((label) => (label ? [label] : [" ", "(empty)"]))], { "aria-label": `Value of filter ${number}` })),
    when(() => labels() === null, textBox(at(row, "value"), { "aria-label": `Text of filter ${number}` })),
  ];
}

function timeParts() {
  const part = (place) => at(() => work.reading.time, place);
  const further = (place, words) => when(() => work.reading.time[0] && work.reading.time[place - 1],
    field(words, false, select(part(place), () => [["", "no other"], ...names()])));
  return [
    field("Time column", "--time", guessed(part(0), "time", names)),
    further(1, "With the week or month in"),
    further(2, "And the day in"),
  ];
}

const isText = () => !work.seen?.sheets.length;
const stems = () => [...new Set(seriesNames().map((name) => (work.reading.by ? name.replace(/\[.*\]$/, "") : name)))];
const plain = (...values) => () => values.map((value) => [value]);

fill(byId("reading"),
  when(() => !isText() || work.reading.sheet, field("Sheet", "--sheet",
    guessed(chosen("sheet"), "sheet", () => (work.seen?.sheets ?? []).map((name) => [name])))),
  timeParts(),
  field("Dates", "--dates", guessed(chosen("dates"), "times", () => explained(DATE_FORMS))),
  el("div", { class: "pair" },
    field("Decimal mark", "--decimal", guessed(chosen("decimal"), "decimal", plain("point", "comma"))),
    when(isText, field("Separator", "--separator",
      guessed(chosen("separator"), "separator", plain("comma", "semicolon", "tab", "bar", "space"))))),
  group("Filters", "--where", note("Keep only some rows, such as one region’s."), rows(() => work.reading.where, "filter", () => ({}), filter)),
  field("Split by", "--by", select(chosen("by"), () => [["", "nothing: one series a column"], ...names()])),
  tick("Add up", chosen("add_up"), "--sum", " the rows that share a time"),
  group("Running totals", "--cumulative", note("Each becomes its rise since the row before."),
    ticks(() => work.reading.cumulative, () => stems().slice(0, MOST_TICKS))),
  el("div", { class: "pair" },
    field("First time", "--from", textBox(chosen("first"), { placeholder: "the file’s first" })),
    field("Last time", "--to", textBox(chosen("last"), { placeholder: "the file’s last" }))),
  folded("More about the file",
    tick("Replicates", chosen("replicates"), "--replicates", ": rows that share a time measure one thing"),
    group("Also missing", "--missing", rows(() => work.reading.missing, "spelling", () => ({}), (row, number) =>
      textBox(at(row, "text"), { "aria-label": `Spelling ${number} of a missing value`, placeholder: "such as <5 or -99" }))),
    when(isText, field("Encoding", "--encoding", guessed(chosen("encoding"), "encoding", () => explained(ENCODINGS)))),
    group("Read only these columns", "--column", ticks(() => work.reading.columns, () => numeric().slice(0, MOST_TICKS)))),
  el("button", { type: "button", class: "quiet", onclick: readAfresh }, "Undo all corrections"));

/** Enough to tell a running total from new cases, and to spot a slip. */
function sparkline({ name, values }, elapsed) {
  const known = values.filter((value) => value !== null);
  const [low, high] = [Math.min(0, ...known), Math.max(0, ...known)];
  const points = values.map((value, at) => value !== null &&
    `${(100 * elapsed[at]) / (elapsed.at(-1) || 1)} ${(30 * (high - value)) / (high - low || 1)}`).filter(Boolean);
  const figure = el("figure", {}, el("figcaption", {}, name));
  figure.insertAdjacentHTML("beforeend",
    `<svg viewBox="-1 -1 102 32" preserveAspectRatio="none" aria-hidden="true"><polyline points="${points}"/></svg>`);
  return figure;
}

const alarm = (problem) => el("div", { role: "alert" }, refusal(problem));

function show({ problem, warnings = [], cells, rows, summary, drawn, elapsed, command }) {
  const part = (title, html) => html && el("div", {}, el("h3", {}, title), markup(html));
  fill(byId("table-result"),
    problem && alarm(new Problem(problem)), warningList(warnings),
    el("div", { class: "beside" }, part("In the file", cells), part("As it was read", rows)),
    drawn && el("div", { class: "sparklines" }, drawn.map((series) => sparkline(series, elapsed))),
    summary && el("div", { id: "table-summary" }, markup(summary)), commandBox(command));
}

let asked = "";
let isNew = false;
let timer = 0;
const waiting = [];

const sentReading = () => ({ ...reading(), ...(work.reading.columns.length && { columns: work.reading.columns }) });
const question = () => JSON.stringify([work.table.id, sentReading()]);

/** The corrections carry over to a later version of the last table, and to no other. */
function compare(heading) {
  isNew = false;
  if (!work.heading.length || work.heading.some((name) => !heading.includes(name))) return forgetTable();
  const cut = work.reading.last ? ` They leave out all rows after ${work.reading.last}.` : "";
  return fill(byId("table-note"), note(`It has the last table’s columns, so your choices were kept.${cut}`));
}

const reads = new Newest(async (signal) => {
  const turn = question();
  signal.addEventListener("abort", () => job.cancel());
  try {
    const seen = await job.run("Reading the table", "read", { table: work.table, reading: sentReading() });
    if (!seen) throw new Problem({ message: "the reading was cancelled", hint: "make a change to try again" });
    const heading = seen.columns.map(({ name }) => name);
    if (isNew && turn === question()) compare(heading);
    if (turn !== question()) return;
    Object.assign(work, { seen, series: seen.series ?? work.series }, heading.length && { heading });
    show(seen);
    emit("seen");
  } catch (problem) {
    if (!(problem instanceof Problem)) throw problem;
    if (turn !== question()) return;
    fill(byId("table-result"), alarm(problem));
  }
  byId("table-result").setAttribute("aria-busy", false);
  waiting.splice(0).forEach((resolve) => resolve());
});

/** Resolves once the table has been read with the present choices. */
export const settled = () => new Promise((resolve) =>
  (byId("table-result").getAttribute("aria-busy") === "true" ? waiting.push(resolve) : resolve()));

on("table chosen", () => {
  if (!work.table || asked === (asked = question())) return;
  byId("table-result").setAttribute("aria-busy", true);
  clearTimeout(timer);
  timer = setTimeout(() => reads.wish(), document.activeElement.matches("input.text") ? PAUSE : 0);
});

function take({ name, content }) {
  Object.assign(work, { table: { name, content, id: crypto.randomUUID() }, seen: null, series: [] });
  isNew = true;
  fill(byId("table-note"));
  fill(byId("table-result"));
  emit("table");
}

async function uploadTable(file) {
  showTab("data");
  try {
    take({ name: file.name, content: await uploaded(file, LARGEST_TABLE) });
  } catch (problem) {
    fill(byId("table-note"), refusal(problem));
  }
}

export const takeExampleTable = async () => take(await ask("example_table", {}));

on("table", () => (byId("table-name").textContent = work.table?.name ?? "Drop a file here"));
on("dropped-table", uploadTable);
byId("choose-table").addEventListener("click", () => byId("table-file").click());
byId("table-file").addEventListener("change", ({ target }) => {
  if (target.files[0]) uploadTable(target.files[0]);
  target.value = "";
});
