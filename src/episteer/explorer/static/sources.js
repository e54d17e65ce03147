// Choosing a model. Each one keeps its edits while the tab is open, also through a reload.

import { ask, uploaded } from "./api.js";
import { byId, capitalized, el, fill, notify } from "./dom.js";
import { emit, on, open, session } from "./session.js";

const picker = byId("picker");
const keyOf = ({ kind, name }) => `${kind}/${name}`;
const sourceOf = (key) => ({ kind: key.split("/")[0], name: key.slice(key.indexOf("/") + 1) });
const LARGEST_UPLOAD = 5e6;
const TABLE = /\.(csv|tsv|xlsx?|ods)$/i;
const MODEL = /\.(epi|xml|sbml)$/i;

let listing = null;
let drafts = {};
let choices = 0;

export async function start() {
  try {
    listing = await ask("models", {});
  } catch (problem) {
    return emit("failed", problem);
  }
  const stored = JSON.parse(sessionStorage.getItem(storeName()) ?? "{}");
  drafts = stored.drafts ?? {};
  await choose(stored.source ?? listing.first);
  if (!session.view && stored.source) await choose(listing.first);
}

// A server that is started anew on this port, for another model, begins afresh.
const storeName = () => `${listing.folder}/${keyOf(listing.first)}`;

export async function choose(source, content) {
  const turn = ++choices;
  const draft = drafts[keyOf(source)];
  try {
    const reopened = source.kind === "upload" && content === undefined;
    const { text, warnings } = reopened
      ? { text: draft.original, warnings: [] }
      : await ask("open_model", { source, content });
    if (turn !== choices) return;
    const edited = draft && draft.text !== draft.original;
    const moved = draft && draft.original !== text;
    const kept = draft && (edited || !moved) ? draft : { text };
    const clash = "The file has changed, but your edits are still shown. “Undo all edits” shows the file.";
    notify(...warnings.map(capitalized), ...(edited && moved ? [clash] : []));
    open({ ...kept, source, original: text });
  } catch (problem) {
    notify(problem.message);
    if (!session.view) emit("busy", false);
  }
  list();
}

function list() {
  const group = (label, kind, entries) => entries.length && el("optgroup", { label },
    entries.map(({ name, title }) => el("option", { value: keyOf({ kind, name }) }, title || name)));
  const uploads = Object.values(drafts).map((view) => view.source).filter((s) => s.kind === "upload");
  const first = listing.first.kind === "file" ? [listing.first.name] : [];
  fill(picker,
    group("Opened files", "upload", uploads),
    group("In this folder", "file", [...new Set([...first, ...listing.files])].map((name) => ({ name }))),
    group("Examples", "example", listing.examples));
  picker.value = session.view ? keyOf(session.view.source) : "";
}

/** A name that says nothing, such as notes.txt, is taken for what the open tab wants. */
async function upload(file) {
  if (!listing) return;
  const isTable = TABLE.test(file.name) || (document.body.dataset.tab === "data" && !MODEL.test(file.name));
  if (isTable) return emit("dropped-table", file);
  try {
    await choose({ kind: "upload", name: file.name }, await uploaded(file, LARGEST_UPLOAD));
  } catch (problem) {
    notify(problem.message);
  }
}

on("changed described", () => (drafts[keyOf(session.view.source)] = session.view));
addEventListener("pagehide", () => {
  if (!session.view) return;
  sessionStorage.setItem(storeName(), JSON.stringify({ drafts, source: session.view.source }));
});

picker.addEventListener("change", () => choose(sourceOf(picker.value)));
byId("open").addEventListener("click", () => byId("file").click());
byId("file").addEventListener("change", ({ target }) => {
  [...target.files].forEach(upload);
  target.value = "";
});
for (const name of ["dragover", "drop"]) {
  addEventListener(name, (event) => {
    if (!event.dataTransfer.types.includes("Files")) return;
    event.preventDefault();
    if (name === "drop") [...event.dataTransfer.files].forEach(upload);
  });
}
