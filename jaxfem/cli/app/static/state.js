// What the user has typed, and how the browser keeps it.
import { BLANK, EXAMPLES } from "./examples.js";

const MAX_SET_ASIDE = 20;

export let state = filled(read("jaxfem") ?? Object.values(EXAMPLES)[0]);
// Work that an example took the place of, the latest first.
export const setAside = read("jaxfem set aside") ?? [];
// It counts the times that the boxes' values changed by any other way than typing in them.
export let generation = 0;

function read(key) {
  try {
    return JSON.parse(localStorage.getItem(key));
  } catch {
    return null;
  }
}

export function keep() {
  try {
    localStorage.setItem("jaxfem", JSON.stringify(state));
    localStorage.setItem("jaxfem set aside", JSON.stringify(setAside));
  } catch {
    // A browser that stores nothing still has a page that works.
  }
}

function filled(given) {
  // Through JSON, since the examples share their parts.
  const made = JSON.parse(JSON.stringify({ ...BLANK, ...("ends" in given ? fromLists(given) : given) }));
  // Without prototypes, a part may be named "constructor".
  for (const key of ["conditions", "sliders", "sensors"]) made[key] = Object.assign(Object.create(null), made[key]);
  return made;
}

// A browser may hold a form in which several numbers share one box.
function fromLists(old) {
  const listed = (text) => (text ?? "").split(/[\s,;]+/).filter(Boolean);
  const shapes = Object.fromEntries(Object.entries(BLANK.shapes).map(([shape, usual]) => {
    const [ends, cells] = (shape === old.domain ? [old.ends, old.cells] : old[`typed ${shape}`] ?? ["", ""]).map(listed);
    const span = (given, k) => ({ from: ends[k] ?? given.from, to: ends[usual.length + k] ?? given.to, cells: cells[k] ?? cells[0] ?? given.cells });
    return [shape, usual.map(span)];
  }));
  const conditions = Object.fromEntries(Object.entries(old.conditions ?? {}).map(([name, given]) => {
    // The comma that parts α from g is the one outside all brackets.
    const letters = [...(given.value ?? "")], depth = (k) => letters.slice(0, k).reduce((sum, c) => sum + (c === "(") - (c === ")"), 0);
    const comma = [...letters, ","].findIndex((letter, k) => ",;".includes(letter) && depth(k) <= 0);
    const parted = { h: letters.slice(0, comma).join(""), value: letters.slice(comma + 1).join("").trim() };
    return [name, given.kind === "robin" ? { kind: "robin", ...parted } : given];
  }));
  const pairs = [...(old.columns ?? "").matchAll(/(["']?)(\w+)=(?:["']([^"']*)["']|(.*?)\1(?=\s|$))/g)];
  const [[rule = "", points = "2"], [length = "", spread = ""]] = [old.quadrature, old.prior].map(listed);
  const columns = Object.fromEntries(pairs.map((found) => [found[2], found[3] ?? found[4]]));
  const kept = Object.fromEntries(Object.entries(old).filter(([key]) => key in BLANK));
  return { ...kept, shapes, conditions, columns, rule: rule.replace("-", "_"), points, length, spread, edited: true };
}

export function refresh() {
  generation += 1;
}

// To an example, or to work that was set aside. What was typed is set aside in its turn.
export function switchTo(other) {
  const place = setAside.indexOf(other);
  if (place >= 0) setAside.splice(place, 1);
  if (state.edited) setAside.unshift({ ...state, left: new Date().toLocaleTimeString([], { timeStyle: "short" }) });
  setAside.splice(MAX_SET_ASIDE);
  state = filled(other);
  refresh();
}

export const slider = (name) => (state.sliders[name] ??= { value: "1", min: "0", max: "2" });

// A range grows to hold its value. Unless its limits were typed, it also shrinks to a value that would be lost in it.
export function follow(given, value) {
  const [min, max] = [given.min, given.max].map(Number), twice = Number((2 * value).toPrecision(3));
  if (!Number.isFinite(value)) return;
  if (!given.limited && value && Math.abs(value) < (max - min) / 200) [given.min, given.max] = [Math.min(0, twice), Math.max(0, twice)].map(String);
  else if (value > max) given.max = String(Math.max(twice, 0));
  else if (value < min) given.min = String(Math.min(twice, 0));
}
