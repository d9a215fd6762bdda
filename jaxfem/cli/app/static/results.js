// The results. One that is not current is dimmed, and nothing can be copied or downloaded from it.
import { $, all, make, rebuild, tableRows } from "./dom.js";
import { state } from "./state.js";
import { fittedField, isBusy, isCurrent, keyOf, results } from "./tasks.js";

export const holds = (task) => isCurrent(task) && !results[task].answer.error;

export function showResults() {
  showEquation();
  showSolution();
  for (const task of ["fit", "converge"]) showReport(task);
  const fit = holds("fit") ? results.fit.answer : {}, adopted = state.jobs.fit?.adopted === keyOf("fit");
  offerCopies("fit-", fit);
  $("adopt").disabled = !fit.text || adopted;
  $("adoption").textContent = !fit.text ? "" : adopted
    ? "The solution above, its fluxes and its downloads are now those of the estimates."
    : "The solution above, its fluxes and its downloads still belong to the starting values.";
}

function showEquation() {
  const term = (text) => (/^[\w.]+$/.test(text.trim()) ? text.trim() : `(${text.trim()})`);
  const given = (name) => (fittedField()?.name[0] === name ? `fitted ${name}` : state[name].trim());
  const factor = (name) => (given(name) ? `${term(given(name))} ` : "");
  const load = given("f") || (state.exact.trim() ? `f, for which u = ${state.exact}` : "0");
  const rate = state.in_time ? `${factor("capacity")}∂u/∂t ` : "", loss = given("q") ? ` + ${factor("q")}u` : "";
  const conditions = (state.layout.parts ?? []).filter((name) => state.conditions[name]?.kind).map((name) => {
    const { kind, h = "", value = "" } = state.conditions[name], g = value.trim() || "exact";
    const text = {
      dirichlet: `u = ${g}`, neumann: `p ∂u/∂n = ${g}`, robin: `p ∂u/∂n + ${term(h)} u = ${g}`,
      convection: `p ∂u/∂n = ${term(h)} (${term(g)} − u)`, contact: `contact with h = ${h}`,
    }[kind];
    return `${text} on ${name}`;
  });
  $("equation").textContent = `${rate}−${rate && " "}div(${factor("p")}grad u)${loss} = ${load}\n${conditions.join(";   ")}`;
}

function showSolution() {
  const { pictures = {}, plane, figures = [], reading, time, end } = results.solve?.good ?? {};
  const current = holds("solve"), details = current && holds("details") ? results.details.answer : {};
  $("problem").classList.toggle("stale", !current);
  $("main").classList.toggle("curve", results.solve?.good?.dim === 1);
  for (const name of ["main", "slice"]) {
    const picture = pictures[name], click = state.view.click?.picture === name ? state.view.click.at : null;
    $(name).hidden = !picture;
    if (!picture) continue;
    if ($(name).firstChild.src !== picture.image) $(name).firstChild.src = picture.image;
    rebuild($(name).lastChild, [picture.labels, click, plane], () => marks(picture.labels, click, name === "main" && plane));
  }
  $("reading").textContent = reading ?? (pictures.main ? "Click on the picture to read u there." : "");
  [$("time").value, $("axis").value, $("cut").value] = [state.view.time, state.view.axis, state.view.slice];
  $("now").textContent = `t = ${time}`;
  for (const caption of all(".when")) caption.textContent = end ? ` at the end, t = ${end}` : "";
  rebuild($("figures"), figures, () => tableRows(figures));
  const fluxes = results.details?.good?.fluxes ?? [];
  rebuild($("fluxes"), fluxes, () => tableRows(fluxes));
  $("fluxes").classList.toggle("stale", !details.fluxes);
  // No command holds a field, so its script is the fit's, which ends with this solution.
  offerCopies("", fittedField() && current ? { script: results.fit.answer.script } : details);
  for (const button of all("[data-download]")) button.disabled = !current;
}

function marks(labels, click, plane) {
  const at = (element, [x, y]) => (Object.assign(element.style, { left: `${100 * x}%`, top: `${100 * y}%` }), element);
  const found = labels.map((label) => {
    const element = make("span", { className: label.hidden ? "behind" : "" }, label.name + (label.hidden ? " (hidden)" : ""));
    element.style.borderColor = label.colour;
    return at(element, label.at);
  });
  return [...(plane ? [outline(plane)] : []), ...found, ...(click ? [at(make("span", { className: "click" }), click)] : [])];
}

function outline(corners) {
  const [svg, polygon] = ["svg", "polygon"].map((tag) => document.createElementNS("http://www.w3.org/2000/svg", tag));
  svg.setAttribute("viewBox", "0 0 1 1");
  svg.setAttribute("preserveAspectRatio", "none");
  polygon.setAttribute("points", corners.join(" "));
  svg.append(polygon);
  return svg;
}

function offerCopies(prefix, texts) {
  for (const key of ["command", "script"]) {
    const text = texts[key] ?? "", shown = $(prefix + key);
    if (shown.textContent !== text) shown.textContent = text;
    document.querySelector(`[data-copy=${prefix}${key}]`).disabled = shown.hidden = !text;
  }
}

function showReport(task) {
  const section = $(`${task}-result`), good = results[task]?.good, [text, image] = ["pre", "img"].map((tag) => section.querySelector(tag));
  $(task).disabled = isBusy(task);
  section.hidden = !good;
  section.classList.toggle("stale", !holds(task));
  section.querySelector("[data-table]").disabled = !holds(task);
  if (good && image.src !== good.picture) image.src = good.picture;
  if (good && text.textContent !== good.text) text.textContent = good.text;
}
