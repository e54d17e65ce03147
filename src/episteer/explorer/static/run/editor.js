// The model's text. A mirror behind the text box shows line numbers, colours and the mistake.

import { byId, el, fill } from "../dom.js";
import { change, on, session } from "../session.js";
import { showTab } from "../tabs.js";

const PAUSE = 300;
const MOST_COLOURED = 50_000;
const PARTS = /(^\s*[a-z]+(?=\s+[^-+*/^=\s]|\s+->))|("[^"]*"?)|(#.*)/g;

const box = byId("source");
let mistake = null;
let timer = 0;

function coloured(line) {
  const pieces = [];
  let done = 0;
  for (const match of line.matchAll(PARTS)) {
    const kind = match[1] ? "keyword" : match[2] ? "quoted" : "comment";
    pieces.push(line.slice(done, match.index), el("span", { class: kind }, match[0]));
    done = match.index + match[0].length;
  }
  return [...pieces, line.slice(done)];
}

function marked(line, { column, length }) {
  // The server counts characters, where a string's index counts halves of some.
  const characters = [...line];
  const part = (from, to) => characters.slice(from, to).join("");
  const end = column - 1 + Math.max(length, 1);
  return [part(0, column - 1), el("mark", {}, part(column - 1, end) || " "), part(end)];
}

function mirror() {
  const plain = box.value.length > MOST_COLOURED;
  const lines = document.createDocumentFragment();
  box.value.split("\n").forEach((line, at) => {
    if (mistake?.line === at + 1) lines.append(el("div", { class: "wrong" }, marked(line, mistake)));
    else lines.append(el("div", {}, plain ? line : coloured(line)));
  });
  fill(byId("mirror"), lines);
}

/** Open the text, with the cursor in this line. */
export function goTo(line, column = 1) {
  showTab("text");
  const before = box.value.split("\n").slice(0, line - 1);
  const at = before.reduce((sum, text) => sum + text.length + 1, column - 1);
  box.focus({ preventScroll: true });
  box.setSelectionRange(at, at);
  byId("mirror").children[line - 1]?.scrollIntoView({ block: "center" });
}

function showMistake(problem) {
  const isNew = problem !== mistake;
  mistake = problem;
  byId("mistake").hidden = !problem;
  box.setAttribute("aria-invalid", Boolean(problem));
  fill(byId("mistake"), problem?.line && el("b", {}, `Line ${problem.line}: `), problem?.message);
  if (isNew) mirror();
}

function send() {
  clearTimeout(timer);
  timer = 0;
  change({ text: box.value });
}

box.addEventListener("input", () => {
  mirror();
  clearTimeout(timer);
  timer = setTimeout(send, PAUSE);
  document.body.setAttribute("aria-busy", true);
});
box.addEventListener("blur", () => timer && send());
byId("mistake").addEventListener("click", () => mistake.line && goTo(mistake.line, mistake.column));
byId("revert").addEventListener("click", () => {
  // As an edit of the box, which Ctrl-Z can take back.
  box.select();
  if (!document.execCommand("insertText", false, session.view.original)) box.value = session.view.original;
  mirror();
  send();
});

on("opened", () => {
  clearTimeout(timer);
  timer = 0;
  showMistake(null);
});
on("changed", () => {
  byId("revert").disabled = session.view.text === session.view.original;
  if (timer || box.value === session.view.text) return;
  box.value = session.view.text;
  mirror();
});
on("ran", () => showMistake(null));
on("failed", (problem) => {
  const unread = session.view && session.model?.text !== session.view.text;
  showMistake(problem.line || unread ? problem : null);
  if (session.view && !session.model) showTab("text");
});
