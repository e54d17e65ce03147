// What the user has set, and the newest answers. The page's parts listen here for changes.
//
// Events: "opened" (another model), "changed" (the view), "described" (the model's sliders),
// "ran" (a run), "failed" (a Problem), "busy" (true or false), "pins", "tab" and
// "dropped-table" (a File). data/work.js has those of the Data tab.

import { ask, bytesOf, Newest, Problem } from "./api.js";

const listeners = {};
export const on = (names, listener) =>
  names.split(" ").forEach((name) => (listeners[name] ??= []).push(listener));
export const emit = (name, detail) => listeners[name]?.forEach((listener) => listener(detail));

export const session = {
  /** source, original, text, values, inputs, until and log. Each change makes a new object. */
  view: null,
  /** The last text that could be read, as the server describes it. */
  model: null,
  /** The last run, with the `view` that it answers. */
  run: null,
  pins: [],
};

const UNTOUCHED = { values: {}, inputs: {}, until: null };
let opened = 0;

export function open(view) {
  opened = Date.now();
  Object.assign(session, { view: { ...UNTOUCHED, log: false, ...view }, model: null, run: null });
  emit("opened");
  change({});
}

export function change(parts) {
  if (!session.view) return;
  session.view = { ...session.view, ...parts };
  emit("changed");
  emit("busy", true);
  runs.wish();
}

/** Set one entry of `values` or `inputs`, or take it out if `value` is undefined. */
export function set(table, name, value) {
  const entries = Object.entries({ ...session.view[table], [name]: value });
  change({ [table]: Object.fromEntries(entries.filter(([, each]) => each !== undefined)) });
}

/** The entry that the user has set. A model may well have a param named "constructor". */
export const given = (table, name) =>
  Object.hasOwn(session.view[table], name) ? session.view[table][name] : undefined;

/** Go back to an earlier run of this source. */
export function restore({ view: { text, values, inputs, until }, model }) {
  Object.assign(session, { model, view: { ...session.view, text, values, inputs, until } });
  emit("described");
  change({});
}

export const reset = () => change(UNTOUCHED);
export const stop = () => runs.stop();
export const start = () => session.model.start;
export const duration = () => horizon() - start();
export const horizon = () => session.view.until ?? session.model.until;

export function request(view = session.view) {
  const { original, ...sent } = view;
  return { ...sent, edited: view.text !== original, opened };
}

/** What the page compares to tell whether two views would give the same run. */
export const fingerprint = ({ text, values, inputs, until }) =>
  JSON.stringify([text, values, inputs, until]);

/** The number that an element starts at, whether set or computed from others. */
export function valueOf(name) {
  const { variable, at } = session.model.elements.get(name);
  const { run, model } = session;
  const fresh = run?.model === model && !Object.hasOwn(run.view.inputs, name);
  const followed = fresh && run.starts[variable.name];
  return given("values", name) ?? (followed || variable.defaults)[at];
}

const runs = new Newest(async (signal) => {
  const era = opened;
  try {
    if (session.model?.text !== session.view.text) {
      const { text } = session.view;
      const described = await ask("describe", request(), { signal });
      if (era !== opened || text !== session.view.text) return;
      adopt({ ...described, text });
    }
    const { view, model } = session;
    const answer = await ask("run", request(view), { signal });
    if (era !== opened) return;
    for (const curve of answer.panels.flatMap((panel) => panel.curves)) {
      for (const axis of "xy") curve[axis] = new Float64Array(bytesOf(curve[axis]).buffer);
    }
    session.run = { ...answer, view, model };
    emit("ran");
  } catch (error) {
    if (!signal.aborted && !(error instanceof Problem)) throw error;
    const stopped = new Problem({ message: "the run was stopped", hint: "make a change to try again" });
    if (!runs.wanted) emit("failed", signal.aborted ? stopped : error);
  } finally {
    if (!runs.wanted) emit("busy", false);
  }
});

/** Take on a new text's model. A number that was just edited in the text beats its slider. */
function adopt(model) {
  model.elements = new Map(model.variables.flatMap((variable) =>
    variable.elements.map((name, at) => [name, { variable, at, start: variable.defaults[at] }])));
  const before = session.model ?? model;
  const { values, inputs, until } = session.view;
  const surviving = (table, scheduled) => Object.fromEntries(Object.entries(table).filter(([name]) => {
    const now = model.elements.get(name);
    const fits = now && (now.variable.kind === "input") === scheduled;
    return fits && now.start === before.elements.get(name)?.start;
  }));
  session.view = {
    ...session.view,
    values: surviving(values, false),
    inputs: surviving(inputs, true),
    until: before.until === model.until && before.dt === model.dt ? until : null,
  };
  session.model = model;
  emit("described");
}
