// The tree and the search. Only what is open is in the page, and names are only ever set as text.
"use strict";
/**
 * @typedef {object} Entry
 * @property {string} kind
 * @property {string} size
 * @property {string} time
 * @property {string} path
 * @property {string} note
 * @property {string} url Where its copy is, or empty.
 * @property {string} [text] What a search looks through, once there has been one.
 */
const PAGE = 500;
/** @param {string} id */
const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));
const query = /** @type {HTMLInputElement} */ (byId("query"));
const lines = (byId("index").textContent ?? "").split("\n").filter((line) => line);
byId("index").remove();
/** @type {Entry[]} */
const entries = lines.map((line) => {
  const [kind, size, time, path, note, url] = line.split("\t");
  return { kind, size, time, path, note, url };
});

/** @type {Map<string, Entry[]>} */
const children = new Map();
for (const entry of entries) {
  if ((entry.kind === "dir" || entry.kind === "file") && entry.path !== "/") {
    const parent = entry.path.slice(0, entry.path.lastIndexOf("/"));
    if (!children.has(parent)) children.set(parent, []);
    children.get(parent)?.push(entry);
  }
}

/** @param {HTMLElement} parent @param {string} tag */
function add(parent, tag, className = "", text = "") {
  const element = parent.appendChild(document.createElement(tag));
  if (className) element.className = className;
  element.textContent = text;
  return element;
}

/** @param {HTMLElement} parent @param {Entry} entry @param {string} name */
function describe(parent, entry, name) {
  const text = entry.kind === "dir" && name !== "/" ? name + "/" : name;
  const label = add(parent, entry.url ? "a" : "span", "name", text);
  if (entry.url) label.setAttribute("href", entry.url);
  const time =
    entry.time && new Date(Number(entry.time) * 1000).toISOString().slice(0, 19).replace("T", " ");
  for (const detail of [entry.size && entry.size + " bytes", time, entry.note]) {
    if (detail) add(parent, "span", "detail", detail);
  }
}

/** @param {HTMLElement} list @param {Entry[]} rows @param {(item: HTMLElement, entry: Entry) => void} draw */
function fill(list, rows, draw, from = 0) {
  rows.slice(from, from + PAGE).forEach((entry) => draw(add(list, "li"), entry));
  const left = rows.length - from - PAGE;
  if (left > 0) {
    const more = add(list, "li");
    add(more, "button", "", `Show more of the other ${left}`).addEventListener("click", () => {
      more.remove();
      fill(list, rows, draw, from + PAGE);
    });
  }
}

/** @param {HTMLElement} item @param {Entry} entry */
function drawInTree(item, entry) {
  const name = entry.path.slice(entry.path.lastIndexOf("/") + 1);
  if (!children.has(entry.path)) return describe(item, entry, name);
  const folder = add(item, "details");
  describe(add(folder, "summary"), entry, name);
  const open = () => fill(add(folder, "ul"), children.get(entry.path) ?? [], drawInTree);
  folder.addEventListener("toggle", open, { once: true });
}

function search() {
  const words = query.value
    .toLowerCase()
    .split(" ")
    .filter((word) => word);
  /** @param {Entry} entry */
  const matches = (entry) => {
    const text = (entry.text ??= `${entry.path}\t${entry.note}`.toLowerCase());
    return words.every((word) => text.includes(word));
  };
  const found = words.length ? entries.filter(matches) : [];
  byId("tree").hidden = words.length > 0;
  byId("matches").textContent = words.length ? `${found.length} found` : "";
  byId("results").replaceChildren();
  fill(byId("results"), found, (item, entry) => describe(item, entry, entry.path));
}

fill(byId("tree"), children.get("") ?? [], drawInTree);
byId("controls").hidden = false;
query.addEventListener("input", search);
// A link can carry a search: report.html#find=trip
query.value = new URLSearchParams(location.hash.slice(1)).get("find") ?? "";
search();
