// Choosing a model. Each one keeps its edits while the tab is open, also through a reload.

import { ask } from "./api.js";
import { byId, capitalized, el, fill, notify } from "./dom.js";
import { emit, on, open, session } from "./session.js";

const picker = byId("picker");
const keyOf = ({ kind, name }) => `${kind}/${name}`;
const sourceOf = (key) => ({ kind: key.split("/")[0], name: key.slice(key.indexOf("/") + 1) });
const LARGEST_UPLOAD = 5e6;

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

async function choose(source, content) {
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

function upload(file) {
  if (!file || !listing) return;
  if (file.size > LARGEST_UPLOAD) {
    return notify(`${file.name} is larger than the explorer’s limit of ${LARGEST_UPLOAD / 1e6} MB.`);
  }
  const reader = new FileReader();
  reader.onload = () =>
    choose({ kind: "upload", name: file.name }, reader.result.split(";base64,")[1] ?? "");
  reader.onerror = () => notify(`${file.name} cannot be read.`);
  reader.readAsDataURL(file);
}

on("changed described", () => (drafts[keyOf(session.view.source)] = session.view));
addEventListener("pagehide", () => {
  if (!session.view) return;
  sessionStorage.setItem(storeName(), JSON.stringify({ drafts, source: session.view.source }));
});

picker.addEventListener("change", () => choose(sourceOf(picker.value)));
byId("open").addEventListener("click", () => byId("file").click());
byId("file").addEventListener("change", ({ target }) => {
  upload(target.files[0]);
  target.value = "";
});
for (const name of ["dragover", "drop"]) {
  addEventListener(name, (event) => {
    if (!event.dataTransfer.types.includes("Files")) return;
    event.preventDefault();
    if (name === "drop") upload(event.dataTransfer.files[0]);
  });
}
