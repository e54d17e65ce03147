// Talking to the server.

import { capitalized, el, fill } from "./dom.js";

/** What the server refused. `line`, `column` and `length` place it in the model's text. */
export class Problem extends Error {
  constructor({ message, hint = "", file, line, column, length }) {
    const sentences = [message, hint].filter(Boolean).map(capitalized);
    super(sentences.map((text) => (/[.?]$/.test(text) ? text : `${text}.`)).join(" "));
    Object.assign(this, { file, line, column, length });
  }
}

/** The answer to a task. Aborting `signal` ends the work on the server too. */
export async function ask(task, request, { signal, onProgress } = {}) {
  const headers = { "Content-Type": "application/json" };
  const body = JSON.stringify(request);
  try {
    const response = await fetch(`api/${task}`, { method: "POST", headers, body, signal });
    if (!response.ok) throw new Problem({ message: await response.text() });
    let last = {};
    for await (last of messages(response)) if (last.progress) onProgress?.(last.progress);
    if (last.error) throw new Problem(last.error);
    if (last.answer) return last.answer;
  } catch (error) {
    if (error instanceof Problem || signal?.aborted) throw error;
  }
  const hint = "start it again with “episteer serve”; your changes are still here";
  throw new Problem({ message: "the explorer’s server does not answer", hint });
}

async function* messages(response) {
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  let rest = "";
  for (let piece; !(piece = await reader.read()).done; ) {
    const lines = piece.value.split("\n");
    lines[0] = rest + lines[0];
    rest = lines.pop();
    yield* lines.map((line) => JSON.parse(line));
  }
}

export function bytesOf(base64) {
  const characters = atob(base64);
  const bytes = new Uint8Array(characters.length);
  for (let at = 0; at < bytes.length; at++) bytes[at] = characters.charCodeAt(at);
  return bytes;
}

/** A file's content in base 64. */
export function uploaded(file, largest) {
  return new Promise((resolve, reject) => {
    const refuse = (reason) => reject(new Problem({ message: `${file.name} ${reason}` }));
    if (file.size > largest) return refuse(`is larger than the explorer’s limit of ${largest / 1e6} MB`);
    const reader = new FileReader();
    reader.onload = () => resolve(reader.result.split(";base64,")[1] ?? "");
    reader.onerror = () => refuse("cannot be read");
    return reader.readAsDataURL(file);
  });
}

/** Hand the browser a file to download. It has its `content` in base 64, or else a `text`. */
export function save({ name, content, text = bytesOf(content) }) {
  const href = URL.createObjectURL(new Blob([text], { type: "application/octet-stream" }));
  el("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

const PATIENCE = 2000;

/**
 * Runs `work(signal)` for the newest wish, one at a time, so that no answer can overtake another.
 * Work that keeps a newer wish waiting too long is aborted, with more patience each time.
 */
export class Newest {
  #work;
  #running = null;
  #began = 0;
  #patience = PATIENCE;
  #timer = 0;
  wanted = false;

  constructor(work) {
    this.#work = work;
  }

  async wish() {
    this.wanted = true;
    if (this.#running) {
      clearTimeout(this.#timer);
      const left = this.#began + this.#patience - performance.now();
      this.#timer = setTimeout(() => this.#running.abort(), left);
      return;
    }
    while (this.wanted) {
      this.wanted = false;
      this.#began = performance.now();
      const { signal } = (this.#running = new AbortController());
      await this.#work(signal).catch(reportError);
      clearTimeout(this.#timer);
      this.#patience = signal.aborted ? 2 * this.#patience : PATIENCE;
      this.#running = null;
    }
  }

  stop() {
    this.wanted = false;
    this.#running?.abort();
  }
}

/** Long work, with its progress and a button to cancel it shown in `box`. */
export class Job {
  #box;
  #running = null;

  constructor(box) {
    this.#box = box;
  }

  /** The answer, or null if the work was cancelled or replaced. */
  async run(title, task, request) {
    this.cancel();
    const running = (this.#running = new AbortController());
    const before = document.activeElement;
    const words = el("span", { role: "status" }, `${title}…`);
    const bar = el("progress", { "aria-label": title });
    const cancel = el("button", { class: "small", onclick: () => this.cancel() }, "Cancel");
    fill(this.#box, el("div", { class: "job" }, words, bar, cancel));
    this.#box.scrollIntoView({ block: "nearest" });
    const onProgress = ({ stage, share }) => {
      words.textContent = `${capitalized(stage)}…`;
      if (share === null) bar.removeAttribute("value");
      else bar.value = share;
    };
    try {
      return await ask(task, request, { signal: running.signal, onProgress });
    } catch (error) {
      if (running.signal.aborted) return null;
      throw error;
    } finally {
      if (document.activeElement === cancel) before.focus();
      if (this.#running === running) fill(this.#box);
    }
  }

  cancel() {
    this.#running?.abort();
  }
}
