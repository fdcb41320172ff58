// The tree and the search. Only what is open is in the page, and names are only ever set as text.
"use strict";
const PAGE = 500;
const byId = (id) => document.getElementById(id);
const lines = byId("index").textContent.split("\n").filter((line) => line);
byId("index").remove();
const entries = lines.map((line) => {
  const [kind, size, time, path, note] = line.split("\t");
  return { kind, size, time, path, note };
});

const children = new Map();
for (const entry of entries) {
  if ((entry.kind === "dir" || entry.kind === "file") && entry.path !== "/") {
    const parent = entry.path.slice(0, entry.path.lastIndexOf("/"));
    if (!children.has(parent)) children.set(parent, []);
    children.get(parent).push(entry);
  }
}

function add(parent, tag, className = "", text = "") {
  const element = parent.appendChild(document.createElement(tag));
  if (className) element.className = className;
  element.textContent = text;
  return element;
}

function describe(parent, entry, name) {
  add(parent, "span", "name", entry.kind === "dir" && name !== "/" ? name + "/" : name);
  const time = entry.time && new Date(entry.time * 1000).toISOString().slice(0, 19).replace("T", " ");
  for (const detail of [entry.size && entry.size + " bytes", time, entry.note]) {
    if (detail) add(parent, "span", "detail", detail);
  }
}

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

function drawInTree(item, entry) {
  const name = entry.path.slice(entry.path.lastIndexOf("/") + 1);
  if (!children.has(entry.path)) return describe(item, entry, name);
  const folder = add(item, "details");
  describe(add(folder, "summary"), entry, name);
  const open = () => fill(add(folder, "ul"), children.get(entry.path), drawInTree);
  folder.addEventListener("toggle", open, { once: true });
}

function search() {
  const words = byId("query").value.toLowerCase().split(" ").filter((word) => word);
  const matches = (entry) => {
    entry.text ??= `${entry.path}\t${entry.note}`.toLowerCase();
    return words.every((word) => entry.text.includes(word));
  };
  const found = words.length ? entries.filter(matches) : [];
  byId("tree").hidden = words.length > 0;
  byId("matches").textContent = words.length ? `${found.length} found` : "";
  byId("results").replaceChildren();
  fill(byId("results"), found, (item, entry) => describe(item, entry, entry.path));
}

fill(byId("tree"), children.get("") ?? [], drawInTree);
byId("controls").hidden = false;
byId("query").addEventListener("input", search);
// A link can carry a search: report.html#find=trip
byId("query").value = new URLSearchParams(location.hash.slice(1)).get("find") ?? "";
search();
