// Each part of the page wires itself to the session when it is imported.

import "./outcome.js";
import "./sliders.js";
import "./charts.js";
import "./schedule.js";
import "./editor.js";
import "./dynamics.js";
import "./pins.js";
import "./limits.js";
import "./plans.js";
import "./downloads.js";
import { start } from "./sources.js";

start();
