// The inputs, as the state has them. `state.layout` is what the server last said of the mesh and the names.
import { $, all, make, options, rebuild, tableRows } from "./dom.js";
import { follow, generation, refresh, slider, state } from "./state.js";
import { TYPING_PAUSE, changed, isCurrent, results } from "./tasks.js";

// Each kind of condition: its name on the outside, its name on a part inside the mesh, and the labels of its boxes.
const KINDS = {
  "": ["no condition", "no condition", {}],
  dirichlet: ["u is given", "u is given", { value: "u" }],
  neumann: ["flux in, p ∂u/∂n", "a source", { value: "g" }],
  convection: ["convection", null, { h: "h", value: "air" }],
  robin: ["p ∂u/∂n + α u = g", null, { h: "α", value: "g" }],
  contact: [null, "contact: u jumps", { h: "h" }],
};
const ROLES = { date: "date", t: "time", x: "x", y: "y", z: "z", value: "value", std: "deviation" };

export const dim = () => state.shapes[state.domain]?.length ?? state.layout.dim ?? 2;
const axes = () => [..."xyz".slice(0, dim())];

export function edited(pause = TYPING_PAUSE) {
  state.edited = true;
  changed(pause);
}

// It calls `after` with each new value, which it has put in the object by then.
export function bind(input, object, key, after = () => {}) {
  const property = input.type === "checkbox" ? "checked" : "value";
  input[property] = object[key] ?? "";
  // Some ways of choosing from a menu send only `change`.
  input[input.tagName === "SELECT" ? "onchange" : "oninput"] = () => {
    object[key] = input[property];
    after(object[key]);
    edited(property === "value" && input.tagName !== "SELECT" ? TYPING_PAUSE : 0);
  };
  return input;
}

const box = (label, owner, object, key, after) => make("label", {}, label, bind(make("input", { ariaLabel: `${label} ${owner}` }), object, key, after));
const menu = (ariaLabel, pairs, object, key, after) => bind(make("select", { ariaLabel }, ...options(pairs)), object, key, after);
const row = (field, title, ...children) => make("div", { className: "row", field }, make("span", {}, title), ...children);

let bound;

export function showFields() {
  if (bound !== generation) for (const input of all("[name]:is(input, select):not([type=file])")) bind(input, state, input.name);
  bound = generation;
  const { parts = [], inner = [], names = [], regions = [] } = state.layout, named = (name) => document.querySelector(`[name=${name}]`);
  for (const name of ["mesh", "data"]) $(`${name}-name`).textContent = state[name]?.name ?? "Drop a file here.";
  named("series").placeholder = state.domain === "mesh" ? "how many, each twice as fine: 3" : "cells a side, such as 8 16 32";
  named("mean").placeholder = state.exact.trim() ? "that of the exact solution" : "0";
  $("regions").textContent = regions.length ? `By region, write name=value, name=value. The regions are: ${regions.join(", ")}.` : "";
  fillMenu($("main-file"), state.mesh?.names ?? [], state.mesh ?? {}, "name");
  rebuild($("spans"), [generation, state.domain], () => (state.shapes[state.domain] ?? []).map(spanRow));
  rebuild($("conditions"), [generation, parts, inner], () => parts.map((name) => conditionRow(name, inner.includes(name))));
  rebuild($("joints"), [generation, dim(), state.joints.length], () => state.joints.map(jointRow));
  rebuild($("sliders"), [generation, names], () => names.map(sliderRow));
  for (const element of $("sliders").children) element.place();
  rebuild($("unknowns"), [generation, names], () => (names.length ? names.map(unknownBox) : [make("span", { className: "hint" }, "Write a new name in a formula.")]));
  showTable();
}

function fillMenu(select, names, object, key, after) {
  rebuild(select, [generation, names], () => options(names.map((name) => [name, name || "choose…"])));
  bind(select, object, key, after);
}

function spanRow(span, k) {
  const axis = "xyz"[k];
  return row(`span ${axis}`, axis, ...["from", "to", "cells"].map((key) => box(key, `of ${axis}`, span, key)));
}

function conditionRow(name, inside) {
  const given = (state.conditions[name] ??= { kind: "" }), boxes = make("div", { className: "row boxes" });
  const kinds = Object.entries(KINDS).map(([kind, texts]) => [kind, texts[Number(inside)] ?? (kind === given.kind && (texts[0] ?? texts[1]))]);
  const showBoxes = () => {
    const labels = Object.entries(KINDS[given.kind][2]);
    boxes.replaceChildren(make("span"), ...labels.map(([key, label]) => box(label, `on ${name}`, given, key)));
    boxes.hidden = !labels.length;
  };
  const chosen = () => {
    given.h ||= "1";
    if (!state.exact.trim()) given.value ||= "0";
    showBoxes();
  };
  showBoxes();
  const title = name === "boundary" ? "the whole boundary" : name;
  return row(`bcs ${name}`, title, menu(`Condition on ${name}`, kinds.filter(([, text]) => text), given, "kind", chosen), boxes);
}

function jointRow(joint, k) {
  const name = `joint${k + 1}`, axis = menu(`axis of ${name}`, axes().map((own) => [own, own]), joint, "axis");
  const remove = make("button", { ariaLabel: `Remove ${name}` }, "×");
  remove.onclick = () => {
    state.joints.splice(k, 1);
    edited(0);
  };
  axis.className = "axis";
  return row(`jump ${name}`, name, axis, box("at", `of ${name}`, joint, "at"), box("h", `of ${name}`, joint, "h"), remove);
}

function sliderRow(name) {
  const given = slider(name), range = make("input", { type: "range", step: "any", ariaLabel: name });
  const boxes = [
    box("value", `of ${name}`, given, "value", () => (given.typed = true)),
    ...[["from", "min"], ["to", "max"]].map(([label, key]) => box(label, `of ${name}`, given, key, () => (given.limited = true))),
  ];
  const element = make("div", { className: "slider", field: `set ${name}` }, make("b", {}, name), range, ...boxes);
  range.oninput = () => {
    // Three digits of the range, and no fewer of the value.
    const digits = 3 + Math.max(0, Math.ceil(Math.log10(Math.abs(range.value) / (range.max - range.min))));
    given.value = String(Number(Number(range.value).toPrecision(Math.min(digits, 15))));
    edited(0);
  };
  element.place = () => {
    // The server's number is that of a formula such as pi/2, and comes once the typing has paused.
    const value = isCurrent("solve") ? results.solve.answer.numbers?.[name] : undefined;
    if (given.typed && value !== undefined) {
      follow(given, value);
      given.typed = false;
    }
    ["value", "min", "max"].forEach((key, k) => boxes[k].lastChild.value === given[key] || (boxes[k].lastChild.value = given[key]));
    Object.assign(range, { min: given.min, max: given.max, disabled: !hasRange(given) });
    const shown = value ?? Number(given.value);
    if (document.activeElement !== range && Number.isFinite(shown)) range.value = shown;
  };
  return element;
}

export const hasRange = ({ min, max }) => Boolean(min.trim() && max.trim()) && Number(min) < Number(max);

function unknownBox(name) {
  return make("label", { className: "tick" }, bind(make("input", { type: "checkbox", ariaLabel: `fit ${name}` }), slider(name), "fit"), name);
}

function showTable() {
  const { columns = [], rows = [], sheets = [], taken = {}, summary = "" } = (state.data && results.columns?.answer) || {};
  const roles = [...(state.in_time ? ["date", "t"] : []), ...(state.by_sensor ? [] : [...axes(), "value"]), "std"];
  fillMenu($("sheet"), ["", ...sheets], state, "sheet", forgetColumns);
  rebuild($("rows"), [columns, rows], () => [...tableRows([columns.map(([, heading]) => heading)], "th"), ...tableRows(rows)]);
  rebuild($("columns"), [generation, columns, roles], () => roles.map((role) => {
    const list = make("select", { ariaLabel: `Column of ${ROLES[role]}` }, ...options([["", ["std", "date"].includes(role) ? "none" : "choose…"], ...columns]));
    list.onchange = () => chooseColumn(role, list.value);
    return make("label", {}, ROLES[role], list);
  }));
  all("select", $("columns")).forEach((list, k) => (list.value = state.columns[roles[k]] ?? taken[roles[k]] ?? ""));
  rebuild($("sensors"), [generation, columns, dim()], () => columns.map(([name, heading]) => {
    const at = (state.sensors[name] ??= {});
    return row("", heading, ...axes().map((axis) => box(axis, `of ${heading}`, at, axis)));
  }));
  $("taken").textContent = isCurrent("columns") ? summary : "";
}

// What the lists showed stays as it was, but a column has only one role.
function chooseColumn(role, column) {
  const shown = Object.entries({ ...results.columns?.answer.taken, ...state.columns }).filter(([own]) => own in ROLES);
  const others = shown.flatMap(([own, used]) => (used !== column || !column ? [[own, used]] : own === "std" ? [[own, ""]] : []));
  state.columns = { ...Object.fromEntries(others), [role]: column };
  edited(0);
}

export function forgetColumns() {
  state.columns = {};
  refresh();
}
