// Every event changes the state and draws the whole page from it, so that no part can lag behind.
import { $, all, make, options, rebuild, saveFile } from "./dom.js";
import { EXAMPLES } from "./examples.js";
import { dim, edited, forgetColumns, showFields } from "./fields.js";
import { refusals, showMessages } from "./messages.js";
import { holds, showResults } from "./results.js";
import { follow, keep, setAside, slider, state, switchTo } from "./state.js";
import { ask, changed, isCurrent, keyOf, post, recall, results, retry, upload, whenAnswered } from "./tasks.js";

const FRAMES = 50, FRAME_TIME = 40, CONFIRMATION = 1500;
// When each element with that `data-if` is shown.
const SHOWN = {
  generated: () => state.domain !== "mesh",
  meshFile: () => state.domain === "mesh",
  severalFiles: () => state.mesh?.names?.length > 1,
  meshPicture: () => results.solve?.answer.mesh_picture,
  section: () => dim() < 3,
  rule: () => state.rule,
  inTime: () => state.in_time,
  floats: () => state.layout.floats,
  solved: () => results.solve?.good,
  history: () => results.solve?.good?.steps,
  solid: () => results.solve?.good?.plane,
  sheets: () => state.data && results.columns?.answer.sheets?.length > 1,
  table: () => state.data && results.columns?.answer.columns,
  bySensor: () => state.by_sensor,
  noDeviations: () => !(state.data && results.columns?.answer.has_std),
  field: () => state.field,
};
let playing = false;

// `answered` is the task whose answer has just come, if one has.
function draw(answered) {
  if (answered === "solve") takeLayout(results.solve.answer);
  for (const element of all("[data-if]")) element.hidden = !SHOWN[element.dataset.if]();
  showFields();
  showResults();
  showMessages();
  showExamples();
  if (answered === "solve" && playing) setTimeout(nextFrame, FRAME_TIME);
  if (["fit", "converge"].includes(answered) && results[answered].path.startsWith("/task")) reveal(answered);
}

function takeLayout(answer) {
  for (const key of ["dim", "parts", "inner", "regions", "names", "floats"]) if (key in answer) state.layout[key] = answer[key];
  if (answer.mesh_picture && $("mesh-picture").src !== answer.mesh_picture) $("mesh-picture").src = answer.mesh_picture;
  keep();
}

// It does not pull the view away from someone who has gone on typing.
function reveal(task) {
  if (isCurrent(task) && !document.activeElement.matches("input:not([type=checkbox])")) $(task).closest(".outcome").scrollIntoView();
}

function showExamples() {
  const yours = setAside.map(({ left, domain, p, f }, k) => [k, `Yours, ${left}: ${domain}, p = ${p || 1}, f = ${f || 0}`]);
  const group = (label, pairs) => make("optgroup", { label }, ...options(pairs));
  rebuild($("example"), yours, () => [
    ...options([["", yours.length ? "Examples, and your work…" : "Start from an example…"]]),
    group("Examples", Object.keys(EXAMPLES).map((name) => [name, name])),
    ...(yours.length ? [group("What you had typed", yours)] : []),
  ]);
}

function look(view) {
  Object.assign(state.view, view);
  changed(0);
}

function play(on) {
  [playing, $("play").textContent] = [on, on ? "Pause" : "Play"];
  if (on) state.view.time < 1 ? nextFrame() : look({ time: 0 });
}

function nextFrame() {
  const steps = holds("solve") && results.solve.answer.steps;
  if (!playing || !steps || state.view.time >= 1) return play(false);
  look({ time: Math.min(1, (Math.round(state.view.time * steps) + Math.ceil(steps / FRAMES)) / steps) });
}

async function drop(field, files) {
  const answer = field === "data" && files.length > 1 ? { error: { text: "Drop one file of measurements." } } : await upload(files);
  if (answer.error) {
    refusals[field] = `${answer.error.text}${state[field] ? ` ${state[field].name} is still in use.` : ""}`;
    return draw();
  }
  delete refusals[field];
  if (field === "data" && answer.id !== state.data?.id) {
    state.sheet = "";
    forgetColumns();
  }
  Object.assign(state, { [field]: answer, edited: true });
  // After a restart of the server, the same file mends the same request.
  for (const task of ["solve", "columns"]) retry(task);
}

function adopt() {
  for (const [name, value] of Object.entries(results.fit.answer.estimates)) {
    slider(name).value = value;
    follow(slider(name), Number(value));
  }
  state.jobs.fit.adopted = keyOf("fit");
  edited(0);
  $("problem").scrollIntoView();
}

async function copy(button) {
  const label = (button.dataset.label ??= button.textContent);
  button.textContent = await navigator.clipboard.writeText($(button.dataset.copy).textContent).then(() => "Copied", () => "Copy it from below");
  setTimeout(() => (button.textContent = label), CONFIRMATION);
}

$("example").onchange = ({ target }) => {
  const chosen = EXAMPLES[target.value] ?? setAside[target.value];
  target.value = "";
  if (!chosen) return;
  for (const field of Object.keys(refusals)) delete refusals[field];
  play(false);
  switchTo(chosen);
  recall();
};
for (const zone of all(".drop")) {
  const input = zone.querySelector("input");
  zone.ondrop = (event) => drop(input.name, [...event.dataTransfer.files]);
  input.onchange = () => input.files.length && drop(input.name, [...input.files]).then(() => (input.value = ""));
}
for (const kind of ["dragover", "drop"]) addEventListener(kind, (event) => event.preventDefault());
for (const figure of all("figure")) {
  figure.onclick = ({ clientX, clientY }) => {
    const { left, top, width, height } = figure.firstChild.getBoundingClientRect();
    look({ click: { picture: figure.id, at: [(clientX - left) / width, (clientY - top) / height] } });
  };
}
$("add-joint").onclick = () => {
  const { from, to } = state.shapes[state.domain][0], middle = (Number(from) + Number(to)) / 2;
  state.joints.push({ axis: "x", at: Number.isFinite(middle) && !state.joints.length ? String(Number(middle.toPrecision(12))) : "", h: "1" });
  edited(0);
};
$("play").onclick = () => play(!playing);
$("time").oninput = ({ target }) => (play(false), look({ time: Number(target.value) }));
$("cut").oninput = ({ target }) => look({ slice: Number(target.value) });
$("axis").onchange = ({ target }) => look({ axis: target.value });
$("adopt").onclick = adopt;
$("stop").onclick = () => post("/stop", "{}");
// The second click of a double one starts nothing, even if the first has been answered by then.
for (const task of ["converge", "fit"]) $(task).onclick = ({ detail }) => detail < 2 && ask(task);
for (const button of all("[data-download]")) button.onclick = () => ask("download", { format: button.dataset.download });
for (const button of all("[data-copy]")) button.onclick = () => copy(button);
for (const button of all("[data-table]")) {
  button.onclick = () => saveFile(`${button.dataset.table}.csv`, new Blob([results[button.dataset.table].answer.table], { type: "text/csv" }));
}

whenAnswered(draw);
recall();
