// The menu of files to download.

import { Job, save } from "./api.js";
import { byId, notify } from "./dom.js";
import { request, session } from "./session.js";

const menu = byId("downloads");
const job = new Job(byId("download-job"));

async function download(suffix) {
  const { view } = session;
  const drawn = suffix === ".png" ? session.pins : [];
  const pins = drawn.map(({ run, label }) => ({ ...request(run.view), label }));
  try {
    const file = await job.run("Making the file", "download", { ...request(), suffix, pins });
    if (file) save(file);
  } catch (problem) {
    if (suffix !== ".epi") return notify(problem.message);
    // The user's text must never be trapped here by a mistake in it, or by a server that is gone.
    save({ name: `${view.source.name.replace(/\.[^.]*$/, "")}-edited.epi`, text: view.text });
    notify(problem.message, "The text was downloaded as it stands, without the sliders’ numbers.");
  }
}

function close() {
  menu.open = false;
  menu.firstElementChild.focus();
}

for (const button of menu.querySelectorAll("button")) {
  button.addEventListener("click", () => {
    close();
    if (session.view && button.dataset.suffix) download(button.dataset.suffix);
  });
}
menu.addEventListener("keydown", ({ key }) => key === "Escape" && close());
for (const name of ["pointerdown", "focusin"]) {
  addEventListener(name, ({ target }) => menu.contains(target) || (menu.open = false));
}
