// Text from files and from the server is only ever set as text, never as markup.

export const $ = (id) => document.getElementById(id);
export const all = (selector, within = document) => [...within.querySelectorAll(selector)];

export function make(tag, properties = {}, ...children) {
  const { field, ...rest } = properties;
  const element = Object.assign(document.createElement(tag), rest);
  if (field) element.dataset.field = field;
  element.append(...children);
  return element;
}

export const options = (pairs) => pairs.map(([value, text]) => make("option", { value }, text));
export const tableRows = (rows, cell = "td") => rows.map((row) => make("tr", {}, ...row.map((text) => make(cell, {}, text))));

const built = new WeakMap();

// The children are made again only when what they depend on changes, so that a box keeps the cursor.
export function rebuild(element, dependsOn, children) {
  const signature = JSON.stringify(dependsOn);
  if (built.get(element) === signature) return;
  built.set(element, signature);
  element.replaceChildren(...children());
}

export function saveFile(name, blob) {
  make("a", { href: URL.createObjectURL(blob), download: name }).click();
}
