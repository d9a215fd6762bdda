// Asking the server. A result keeps the request that it answers, and is current only while the page would ask the same.
import { $, saveFile } from "./dom.js";
import { keep, state } from "./state.js";

export const TYPING_PAUSE = 400;
const QUIET_WORK = 250, MAX_UPLOAD = 64 * 2 ** 20;
// These run by themselves, in this order, whenever their results are not current.
const AUTOMATIC = ["solve", "columns", "details"];
// The server keeps the answers of these, so that they outlast a reload.
const JOBS = ["fit", "converge"];

export const results = {};
const queue = [];
let running = null, changedAt = 0, pause = 0, timer, listener;

const pick = (keys) => Object.fromEntries(keys.split(" ").map((key) => [key, state[key]]));
const kept = (object, each) => Object.fromEntries(Object.entries(object).map(([name, given]) => [name, each(given)]).filter(([, given]) => given));
const place = () => ({ ...pick("domain mesh"), spans: state.shapes[state.domain] });

function problem(withTicks) {
  // A slider that is as it was made is left out, so that its appearing outdates nothing.
  const sliders = kept(state.sliders, ({ value, fit }) => (withTicks && fit ? { value, fit } : value !== "1" && { value }));
  const terms = pick("joints axisymmetric degree rule points p q f exact mean in_time capacity initial start end steps");
  return { ...place(), ...terms, conditions: kept(state.conditions, (given) => given.kind && given), sliders };
}

const table = () => ({ ...pick("data sheet columns by_sensor dates in_time"), sensors: kept(state.sensors, (at) => Object.values(at).some(Boolean) && at) });
// A fitted field stands in for its formula for as long as its fit is current.
export const fittedField = () => (state.jobs.fit?.adopted === keyOf("fit") && isCurrent("fit") && results.fit.answer.fitted) || null;
const solved = () => ({ ...problem(), fitted: fittedField() });
const REQUESTS = {
  solve: () => ({ ...solved(), view: state.view }),
  details: solved,
  download: solved,
  columns: () => ({ ...place(), ...table() }),
  fit: () => ({ ...problem(true), ...table(), ...pick("noise field length spread") }),
  converge: () => ({ ...problem(), series: state.series }),
};

export const keyOf = (task) => JSON.stringify(REQUESTS[task]());
export const isBusy = (task) => [running, ...queue].some((entry) => entry?.task === task);

// Another step, slice or click leaves a solution current, and so does taking a fit's estimates over leave that fit.
export function isCurrent(task) {
  const result = results[task];
  if (!result || result.replaced) return false;
  if (task === "solve") return result.problem === keyOf("details");
  return result.key === keyOf(task) || (task === "fit" && state.jobs.fit?.adopted === keyOf(task));
}

export function whenAnswered(callback) {
  listener = callback;
}

export function changed(wait) {
  [changedAt, pause] = [performance.now(), wait];
  keep();
  listener();
  work();
}

// The body is a copy, since the form may change while the request waits.
function requestFor(task, more = {}) {
  const key = keyOf(task);
  return { task, key, path: `/task/${task}`, body: { ...JSON.parse(key), ...more }, problem: keyOf("details"), state };
}

export function ask(task, more) {
  if (isBusy(task)) return;
  const entry = requestFor(task, more);
  if (JOBS.includes(task)) {
    state.jobs[task] = { id: Math.random().toString(36).slice(2), key: entry.key };
    entry.path += `?job=${state.jobs[task].id}`;
    if (results[task]) results[task].replaced = true;
  }
  queue.push(entry);
  changed(0);
}

// After a reload, or a switch to other work.
export function recall() {
  for (const task of Object.keys(results)) if (task !== "solve") delete results[task];
  if (results.solve) results.solve.key = null;
  queue.length = 0;
  for (const [task, { id, key }] of Object.entries(state.jobs)) queue.push({ task, key, path: `/job/${id}`, body: {}, state });
  changed(0);
}

function isDue(task) {
  if (task === "columns" && !state.data) return false;
  if (task === "details" && (!isCurrent("solve") || results.solve.answer.error)) return false;
  return results[task]?.key !== keyOf(task);
}

// One task runs at a time, on the form as it is by then, so a slider's positions in between are skipped.
async function work() {
  clearTimeout(timer);
  if (running) return;
  const task = AUTOMATIC.find(isDue), wait = changedAt + (task === "details" ? TYPING_PAUSE : pause) - performance.now();
  if (!queue.length && (!task || wait > 0)) {
    if (task) timer = setTimeout(work, wait);
    return;
  }
  running = queue.shift() ?? requestFor(task);
  const began = performance.now(), watch = setInterval(() => showProgress(began), QUIET_WORK);
  const entry = running, answer = await post(entry.path, JSON.stringify(entry.body));
  clearInterval(watch);
  [$("working").hidden, $("stage").textContent, running] = [true, "", null];
  if (answer.stopped) queue.length = 0;
  if (answer.file) saveFile(`u.${entry.body.format}`, answer.file);
  if (answer.lost) delete entry.state.jobs[entry.task];
  else if (entry.state === state) {
    // A result that failed leaves the last good one to be shown, as outdated.
    results[entry.task] = { ...entry, answer, good: answer.error ? results[entry.task]?.good : answer };
  }
  // Stop also holds for what was typed during the work, or that would be solved at once.
  if (answer.stopped && isDue("solve")) results.solve = { ...requestFor("solve"), answer, good: results.solve?.good };
  listener(entry.state === state && !answer.lost ? entry.task : undefined);
  work();
}

async function showProgress(began) {
  $("working").hidden = false;
  const { progress } = await fetch("/progress").then((response) => response.json(), () => ({}));
  if (!$("working").hidden) $("stage").textContent = `${progress || "working"}, ${Math.round((performance.now() - began) / 1000)} s`;
}

export async function post(path, body) {
  const headers = { "X-Requested-With": "jaxfem", ...(body instanceof FormData ? {} : { "Content-Type": "application/json" }) };
  try {
    const response = await fetch(path, { method: "POST", headers, body });
    return response.headers.has("Content-Disposition") ? { file: await response.blob() } : await response.json();
  } catch {
    return { error: { field: "", text: "The server does not answer. Start “jaxfem app” again: what you typed is kept." } };
  }
}

export async function upload(files) {
  const body = new FormData();
  for (const file of files) body.append("files", file);
  const tooLarge = files.reduce((sum, file) => sum + file.size, 0) > MAX_UPLOAD;
  return tooLarge ? { error: { text: "That is too large: the page takes files of up to 64 MB." } } : post("/upload", body);
}

// For when the same request may now have another answer.
export function retry(task) {
  if (!AUTOMATIC.includes(task)) return ask(task);
  if (results[task]) results[task].key = null;
  changed(0);
}
