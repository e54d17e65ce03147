// R0, equilibria and poles. They take longer than a run, so they follow at their own pace.

import { ask, Newest } from "../api.js";
import { byId, el, fill, note, unbroken } from "../dom.js";
import { axis, colour, plot } from "./plotting.js";
import { fingerprint, on, request, session } from "../session.js";

const box = byId("dynamics");
const area = byId("poles").querySelector(".plot");
let asked = "";

function showR0({ r0, declined, caveats }, steered) {
  const heading = el("h2", {}, "Reproduction number");
  if (!r0) return fill(byId("r0"), heading, note(declined.r0), caveats.map(note));
  fill(byId("r0"), heading,
    el("p", { class: "figure" }, "R", el("sub", {}, "0"), " = ", el("output", { "aria-live": "off" }, r0.text)),
    el("p", {}, r0.meaning),
    steered && !caveats.length && note("This is with the inputs that you have set."),
    caveats.map(note));
}

function showEquilibria({ equilibria }) {
  fill(byId("equilibria"), el("h2", {}, "Equilibria"), note("Where the model can come to rest."),
    equilibria.map((text) => el("p", {}, text)));
}

function showPoles({ poles, declined }, discrete) {
  area.hidden = !poles;
  if (!poles) return fill(byId("pole-text"), note(declined.linear));
  const [x, y] = [0, 1].map((part) => poles.points.map((point) => point[part]));
  const reach = 1.2 * (Math.max(Number(discrete), ...[...x, ...y].map(Math.abs)) || 1);
  const stable = discrete
    ? { type: "circle", x0: -1, x1: 1, y0: -1, y1: 1 }
    : { type: "rect", x0: -reach, x1: 0, y0: -reach, y1: reach };
  const marker = { symbol: "x-thin", size: x.length > 30 ? 4 : 8, line: { width: 1.8, color: colour("ink") } };
  const square = discrete ? { scaleanchor: "x" } : {};
  plot(area, [{ x, y, marker, mode: "markers", hovertemplate: "%{x:.4~g}, %{y:.4~g}i<extra></extra>" }], {
    xaxis: axis({ range: [-reach, reach], nticks: 5, showgrid: false }),
    yaxis: axis({ range: [-reach, reach], nticks: 5, showgrid: false, ticksuffix: "i", ...square }),
    shapes: [{ ...stable, layer: "below", fillcolor: colour("kept-wash"), line: { width: 0 } }],
    margin: { l: 40, r: 6, t: 4, b: 20 },
    hovermode: "closest",
  });
  fill(byId("pole-text"), el("p", {}, unbroken(poles.listed, ", ")),
    note(`A pole inside the shade is a change that dies away; one outside it grows. Taken at ${poles.at}.`));
}

const glances = new Newest(async (signal) => {
  const { view, model } = session.run ?? {};
  if (!view) return;
  let answer;
  try {
    answer = await ask("dynamics", request(view), { signal });
  } catch ({ message }) {
    if (glances.wanted) return;
    answer = { declined: { r0: message, linear: message }, caveats: [], equilibria: [message] };
  }
  if (session.view.source !== view.source) return;
  box.classList.add("answered");
  showR0(answer, Object.keys(view.inputs).length > 0);
  showEquilibria(answer);
  showPoles(answer, model.dt !== null);
  box.setAttribute("aria-busy", glances.wanted);
});

on("opened", () => {
  asked = "";
  box.classList.remove("answered");
});
on("ran", () => {
  const now = fingerprint({ ...session.run.view, until: null });
  if (now === asked) return;
  asked = now;
  box.setAttribute("aria-busy", true);
  glances.wish();
});
