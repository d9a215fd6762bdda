// Messages are drawn from the results that are current, so each lasts for as long as it is true.
import { $, all, make } from "./dom.js";
import { hasRange } from "./fields.js";
import { generation, state } from "./state.js";
import { fittedField, isCurrent, results, retry } from "./tasks.js";

// By file field, why the last upload was refused.
export const refusals = {};
// The others repeat the solve's warnings.
const WARNS = ["solve", "columns", "fit", "converge"];
let shown = { signature: "", places: [] };

function collect() {
  const found = Object.entries(refusals).map(([field, text]) => ({ field, text, level: "error" }));
  for (const [task, { answer }] of Object.entries(results)) {
    // The solve's stay during typing, until the next solve has an answer.
    if (!(task === "solve" || isCurrent(task)) || (task === "columns" && !state.data)) continue;
    if (answer.error) found.push({ ...answer.error, task, level: "error" });
    if (WARNS.includes(task)) found.push(...(answer.warnings ?? []).map((warning) => ({ ...warning, task, level: "warning" })));
  }
  for (const name of state.layout.names ?? []) {
    const text = "The limits must be plain numbers, the lower one first. Decimals take a point.";
    if (!hasRange(state.sliders[name])) found.push({ field: `set ${name}`, text, level: "error" });
  }
  const term = fittedField()?.name[0];
  const text = `The fitted field is used for ${term}, until you change the problem or the fit. It can be copied only as Python.`;
  if (term) found.push({ field: term, task: "solve", level: "note", text });
  return found;
}

function element({ text, level }, ...buttons) {
  // The lines after the first point at a place in a formula.
  const [first, ...pointer] = text.split("\n");
  const lines = pointer.length ? [make("pre", {}, pointer.join("\n"))] : [];
  return make("div", { className: `message ${level}`, role: level === "error" ? "alert" : "status" }, first, ...buttons, ...lines);
}

function goTo(place) {
  place.scrollIntoView({ block: "center" });
  place.querySelector("input, select")?.focus({ preventScroll: true });
}

// A message stands at its field. Since that may be out of view, it also stands at its task's button or picture.
export function showMessages() {
  const messages = collect(), fields = all("[data-field]").filter((field) => !field.closest("[hidden]"));
  const places = messages.map(({ field }) => fields.find((own) => own.dataset.field === field));
  const signature = JSON.stringify([generation, messages]);
  if (signature === shown.signature && places.every((place, k) => place === shown.places[k])) return;
  shown = { signature, places };
  for (const old of all(".message")) old.remove();
  messages.forEach((message, k) => {
    const { task, text, level } = message, place = places[k];
    const first = messages.findIndex((other, n) => other.text === text && places[n] === place) === k;
    if (place && first) place.append(element(message));
    if (!task || (place && (task === "columns" || (!first && level !== "error")))) return;
    const button = place ? make("button", { onclick: () => goTo(place) }, "Show") : make("button", { onclick: () => retry(task) }, "Try again");
    const offered = place || (level === "error" && !message.field && ["solve", "details", "columns"].includes(task));
    $(`${task}-messages`).append(element(place ? { level, text: text.split("\n")[0] } : message, ...(offered ? [button] : [])));
  });
}
