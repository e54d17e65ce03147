// Each part of the page wires itself to the session when it is imported.

import "./run/outcome.js";
import "./run/sliders.js";
import "./run/charts.js";
import "./run/schedule.js";
import "./run/editor.js";
import "./run/dynamics.js";
import "./run/pins.js";
import "./run/limits.js";
import "./run/plans.js";
import "./downloads.js";
import { start } from "./sources.js";
import "./data/steps.js";

start();
