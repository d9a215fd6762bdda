// Text from files and from the server is only ever set as text, never as markup.
import { BLANK, EXAMPLES } from "./examples.js";

const $ = (id) => document.getElementById(id);
const form = $("form");
const KINDS = { "": "no condition", dirichlet: "u =", neumann: "p ∂u/∂n =", robin: "Robin: α, g" };
const ENDS = { interval: ["0 1", "100"], rectangle: ["0 0 1 1", "32"], box: ["0 0 0 1 1 1", "10"] };
const TYPING_PAUSE = 400, QUIET_WORK = 250;

let state = restored();
let parts = [], names = [], meshShown = "", edits = 0;
const timers = {};
const waiting = new Set();
let running = false;

function restored() {
  try {
    return fresh(JSON.parse(localStorage.getItem("jaxfem")) ?? Object.values(EXAMPLES)[0]);
  } catch {
    return fresh({});
  }
}

// Without prototypes, a part may be named "constructor".
function fresh(given) {
  const made = structuredClone({ ...BLANK, ...given });
  for (const key of ["conditions", "sliders"]) made[key] = Object.assign(Object.create(null), made[key]);
  return made;
}

function make(tag, properties = {}, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
}

function fillTable(body, rows) {
  body.replaceChildren(...rows.map((row) => make("tr", {}, ...row.map((text) => make("td", {}, text)))));
}

// ---- The form

function showState() {
  for (const input of form.elements) if (input.name && input.type !== "file") input.value = state[input.name];
  const from = state.domain === "mesh" ? "mesh" : "generated";
  for (const element of form.querySelectorAll("[data-for]")) {
    element.hidden = element.dataset.for === "field" ? !state.field : element.dataset.for !== from;
  }
  $("mesh-picture").hidden ||= meshShown !== state.mesh?.id;
  form.series.placeholder = from === "mesh" ? "how many, each twice as fine: 3" : "cells a side: 8 16 32";
  for (const name of ["mesh", "data"]) $(`${name}-name`).textContent = state[name]?.name ?? "Drop a file here.";
}

function showEquation() {
  const term = (text) => (/^[\w.]+$/.test(text.trim()) ? text.trim() : `(${text.trim()})`);
  const flow = state.p.trim() ? `${term(state.p)} ` : "";
  const load = state.f.trim() || (state.exact.trim() ? `f, for which u = ${state.exact}` : "0");
  const lines = [`−div(${flow}grad u)${state.q.trim() ? ` + ${term(state.q)} u` : ""} = ${load}`];
  const conditions = parts.filter((name) => state.conditions[name]?.kind).map((name) => {
    const { kind, value } = state.conditions[name], given = value?.trim() || "exact";
    return `${kind === "robin" ? "p ∂u/∂n + α u = g with α, g =" : KINDS[kind]} ${given} on ${name}`;
  });
  $("equation").textContent = [...lines, conditions.join(";   ")].join("\n");
}

function showConditions() {
  $("conditions").replaceChildren(...parts.map((name) => {
    const given = state.conditions[name] ?? { kind: "", value: "" };
    const kind = make("select", { ariaLabel: `Condition on ${name}` }, ...Object.entries(KINDS).map(([value, text]) => make("option", { value }, text)));
    const value = make("input", { value: given.value ?? "", ariaLabel: `Value on ${name}`, disabled: !given.kind });
    kind.value = given.kind;
    const row = make("div", { className: "condition" }, make("span", {}, name), kind, value);
    row.dataset.field = `condition:${name}`;
    row.oninput = (event) => {
      if (event.target === kind && kind.value && !value.value && !state.exact.trim()) value.value = kind.value === "robin" ? "1, 0" : "0";
      state.conditions[name] = { kind: kind.value, value: value.value };
      value.disabled = !kind.value;
    };
    return row;
  }));
}

function showSliders() {
  $("sliders").replaceChildren(...names.map((name) => {
    const given = (state.sliders[name] ??= { value: "1", min: "0", max: "2" });
    const box = (key) => make("input", { value: given[key], ariaLabel: `${key} of ${name}` });
    const [value, min, max] = ["value", "min", "max"].map(box);
    const range = make("input", { type: "range", step: "any", ariaLabel: name });
    const fit = make("input", { type: "checkbox", checked: Boolean(given.fit) });
    const place = () => Object.assign(range, { min: min.value, max: max.value, value: value.value });
    const row = make("div", { className: "slider" }, make("b", {}, name), value, min, range, max, make("label", {}, fit, "fit"));
    row.dataset.field = `slider:${name}`;
    row.oninput = (event) => {
      if (event.target === range) value.value = String(Number(Number(range.value).toPrecision(4)));
      else place();
      Object.assign(given, { value: value.value, min: min.value, max: max.value, fit: fit.checked });
      if (event.target === range || event.target === value) changed(event.target === range ? 0 : TYPING_PAUSE);
      else keep();
    };
    place();
    return row;
  }));
}

function keep() {
  try {
    localStorage.setItem("jaxfem", JSON.stringify(state));
  } catch {
    // A browser that stores nothing still has a page that works.
  }
}

function changed(pause) {
  edits += 1;
  keep();
  showEquation();
  for (const id of ["converge-result", "fit-result", "fluxes"]) $(id).classList.add("stale");
  clearTimeout(timers.details);
  askAfter("solve", pause);
}

function askAfter(task, pause) {
  clearTimeout(timers[task]);
  if (pause) timers[task] = setTimeout(() => ask(task), pause);
  else ask(task);
}

function showError({ field, error }, task) {
  for (const old of document.querySelectorAll(".error[data-task]")) if (old.dataset.task === task || task === "solve") old.remove();
  for (const input of document.querySelectorAll("[aria-invalid]")) if (!input.parentElement.querySelector(".error")) input.ariaInvalid = null;
  if (error || task === "solve" || task === $("problem").dataset.from) $("problem").hidden = !error;
  if (!error) return;
  $("problem").dataset.from = task;
  const input = field && form.elements.namedItem(field);
  const place = input ? input.parentElement : [...document.querySelectorAll("[data-field]")].find((row) => row.dataset.field === field);
  $("problem").textContent = place ? `Please correct the marked field (${field.replace(":", " ")}).` : error;
  if (!place) return;
  const message = make("p", { className: "error", role: "alert" }, error);
  message.dataset.task = task;
  place.append(message);
  place.closest("details")?.setAttribute("open", "");
  if (field !== "conditions") (input || place.querySelector("input")).ariaInvalid = "true";
}

// ---- The server

async function post(path, body) {
  const headers = { "X-Requested-With": "jaxfem", ...(body instanceof FormData ? {} : { "Content-Type": "application/json" }) };
  try {
    const response = await fetch(path, { method: "POST", headers, body: body instanceof FormData ? body : JSON.stringify(body) });
    return response.headers.has("Content-Disposition") ? { file: await response.blob() } : await response.json();
  } catch {
    return { field: "", error: "The server does not answer. Start `jaxfem app` again and reload: what you typed is kept." };
  }
}

// One task runs at a time, on the form as it is by then, so a slider's positions in between are skipped.
async function ask(task) {
  waiting.add(task);
  if (running) return;
  running = true;
  for (const next of waiting) {
    waiting.delete(next);
    const [name, format] = next.split(" "), began = performance.now(), seen = edits, mesh = state.mesh?.id;
    const watch = setInterval(() => showProgress(began), QUIET_WORK);
    const answer = await post(`/task/${name}`, { ...state, format, mesh_shown: meshShown === mesh });
    clearInterval(watch);
    [$("working").hidden, $("stage").textContent] = [true, ""];
    if (answer.stopped) {
      waiting.clear();
      answer.error = "Stopped. Change a field to solve again.";
    }
    if (answer.mesh_picture) [$("mesh-picture").src, $("mesh-picture").hidden, meshShown] = [answer.mesh_picture, state.domain !== "mesh", mesh];
    show(name, format, answer, seen === edits);
  }
  running = false;
}

async function showProgress(began) {
  $("working").hidden = false;
  const { progress } = await fetch("/progress").then((response) => response.json(), () => ({}));
  if (!$("working").hidden) $("stage").textContent = `${progress || "working"}, ${Math.round((performance.now() - began) / 1000)} s`;
}

function show(task, format, answer, current) {
  const differ = (old, now) => now && JSON.stringify(old) !== JSON.stringify(now);
  if (differ(parts, answer.parts)) {
    parts = answer.parts;
    showConditions();
    showEquation();
  }
  if (differ(names, answer.names)) {
    names = answer.names;
    showSliders();
  }
  if (answer.regions) $("regions").textContent = answer.regions.length ? `By region, write name=value, name=value. The regions are: ${answer.regions.join(", ")}.` : "";
  if (task !== "details" || answer.error) {
    showError(answer, task);
    $("warnings").replaceChildren(...(answer.warnings ?? []).map((text) => make("li", {}, text)));
  }
  if (task === "solve") $("solution").classList.toggle("stale", Boolean(answer.error));
  if (task === "columns" || answer.taken) {
    $("taken").textContent = answer.taken ?? "";
    fillTable($("rows"), answer.rows ?? []);
  }
  if (answer.error) return;
  if (task === "solve") {
    [$("picture").src, $("solution").hidden] = [answer.picture, false];
    fillTable($("figures"), answer.figures);
    for (const button of $("solution").querySelectorAll("[data-copy]")) button.disabled = true;
    if (current) askAfter("details", TYPING_PAUSE);
  } else if (task === "details" && current) {
    fillTable($("fluxes"), answer.fluxes);
    $("fluxes").classList.remove("stale");
    for (const key of ["command", "script"]) $(key).textContent = answer[key];
    for (const button of $("solution").querySelectorAll("[data-copy]")) button.disabled = false;
  } else if (task === "download") {
    make("a", { href: URL.createObjectURL(answer.file), download: `u.${format}` }).click();
  } else if (answer.text) {
    showReport($(`${task}-result`), answer, current);
  }
}

function showReport(section, answer, current) {
  section.querySelector(".report").textContent = answer.text;
  section.querySelector("img").src = answer.picture;
  section.querySelector("a").href = URL.createObjectURL(new Blob([answer.table], { type: "text/csv" }));
  if (answer.script) for (const key of ["command", "script"]) $(`fit-${key}`).textContent = answer[key];
  section.hidden = false;
  section.classList.toggle("stale", !current);
  section.scrollIntoView({ block: "center" });
}

async function upload(field, files) {
  const body = new FormData();
  for (const file of files) body.append("files", file);
  const tooLarge = [...files].reduce((sum, file) => sum + file.size, 0) > 64 * 2 ** 20;
  const answer = tooLarge ? { error: "that is too large: the page takes files of up to 64 MB. Use the command line." } : await post("/upload", body);
  form.elements[field].value = "";
  if (answer.error) return showError({ ...answer, field }, "upload");
  state[field] = answer;
  showError({}, "upload");
  showState();
  changed(0);
  if (field === "data") ask("columns");
}

// ---- Events

form.onsubmit = (event) => event.preventDefault();
// Some ways of choosing from a menu send only `change`.
form.onchange = ({ target }) => target.tagName === "SELECT" && target.dispatchEvent(new Event("input", { bubbles: true }));
form.oninput = ({ target }) => {
  if (target.type === "file") return target.files.length && upload(target.name, target.files);
  if (target.name) state[target.name] = target.value;
  if (target.name === "domain" && target.value in ENDS) {
    // Each shape keeps the ends and cells that were typed for it.
    [state.ends, state.cells] = state[`typed ${target.value}`] ?? ENDS[target.value];
  }
  if (state.domain in ENDS) state[`typed ${state.domain}`] = [state.ends, state.cells];
  if (target.tagName === "SELECT") showState();
  keep();
  if (["columns", "sheet", "noise"].includes(target.name)) askAfter("columns", TYPING_PAUSE);
  else if (!["series", "field", "prior"].includes(target.name)) changed(TYPING_PAUSE);
};
for (const zone of form.querySelectorAll(".drop")) {
  zone.ondrop = (event) => upload(zone.querySelector("input").name, event.dataTransfer.files);
}
for (const kind of ["dragover", "drop"]) addEventListener(kind, (event) => event.preventDefault());
for (const task of ["converge", "fit"]) $(task).onclick = () => ask(task);
for (const button of document.querySelectorAll("[data-download]")) button.onclick = () => ask(`download ${button.dataset.download}`);
for (const button of document.querySelectorAll("[data-copy]")) button.onclick = () => navigator.clipboard.writeText($(button.dataset.copy).textContent);
$("stop").onclick = () => post("/stop", {});

const YOURS = "Back to what you had";
let before;
$("example").append(...Object.keys(EXAMPLES).map((name) => make("option", {}, name)));
$("example").onchange = ({ target }) => {
  if (!before) target.append(make("option", {}, YOURS));
  const chosen = target.value === YOURS ? before : EXAMPLES[target.value];
  if (!before || edits > before.edits) before = { ...structuredClone(state), edits: edits + 1 };
  else before.edits = edits + 1;
  [state, target.value] = [fresh(chosen), ""];
  start();
};

function start() {
  if (state.domain in ENDS) state[`typed ${state.domain}`] = [state.ends, state.cells];
  [parts, names] = [[], []];
  for (const id of ["converge-result", "fit-result"]) $(id).hidden = true;
  showState();
  showConditions();
  showSliders();
  changed(0);
  show("columns", "", {}, true);
  if (state.data) ask("columns");
}

start();
