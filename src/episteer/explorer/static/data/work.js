// The table and the user's choices about it. They last as long as the tab, also through a reload.
//
// Events: "table" (another file), "seen" (how it was read) and "chosen" (any choice).

import { emit, on, session } from "../session.js";

const STORE = "data";
// The browser has about 5 MB for a tab, and the models' edits come first.
const LARGEST_STORED = 1.5e6;

const noReading = () => ({ time: [], where: [], cumulative: [], columns: [], missing: [] });
const noChoices = () => ({
  matches: [], free: [], steps: [], fitting: {}, ahead: "4", risk: "5", form: "phases", size: "3",
  keep: { side: "<=" }, withPlan: true,
});

const stored = JSON.parse(sessionStorage.getItem(STORE) ?? "{}");
sessionStorage.removeItem(STORE);
const byModel = stored.byModel ?? {};

export const work = {
  /** Its name, its content in base 64, and an id that is new for each upload. */
  table: stored.table ?? null,
  /** The names of its columns, which outlast a table that was too large to store. */
  heading: stored.heading ?? [],
  reading: stored.reading ?? noReading(),
  /** The server's last word on the table, and the series of the last reading that worked. */
  seen: null,
  series: [],
  /** Those for the model that is open. */
  choices: noChoices(),
};

export function readAfresh() {
  work.reading = noReading();
  emit("chosen");
}

/** A table with other columns is no later version of the last one. */
export function forgetTable() {
  work.heading = [];
  for (const choices of Object.values(byModel)) Object.assign(choices, { matched: false, own: undefined, steps: [] });
  readAfresh();
}

on("opened", () => {
  const { kind, name } = session.view.source;
  work.choices = byModel[`${kind}/${name}`] ??= noChoices();
});

addEventListener("pagehide", () => {
  const { table, heading, reading } = work;
  const small = table?.content.length < LARGEST_STORED ? table : null;
  sessionStorage.setItem(STORE, JSON.stringify({ byModel, heading, reading, table: small }));
});
