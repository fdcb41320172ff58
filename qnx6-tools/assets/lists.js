// The three lists of a volume: a folder, its deleted files and its last changes.
import { get, url } from "./api.js";
import {
  address,
  count,
  crumbs,
  damageNotice,
  el,
  failureNotice,
  fill,
  notice,
  remember,
  tab,
} from "./dom.js";
import { rows } from "./rows.js";

/** @typedef {import("./api.js").Answer} Answer */
/** @typedef {import("./api.js").Context} Context */

// The server takes an address of up to 64 KiB.
const LONGEST_URL = 60000;

/**
 * Loads a list, and gives it a filter that is kept in the address.
 * @param {string} screen @param {string} route @param {Context} context @param {ReturnType<typeof rows>} list
 */
async function filtered(screen, route, { at, signal }, list) {
  const [total, damage] = [el("p", "muted"), el("div")];
  const filter = el("input", {
    type: "search",
    placeholder: "Filter",
    "aria-label": "Filter",
    value: at.filter,
  });
  const load = async () => {
    const values = { ...at };
    const page = await list.load((from) => get(route, { ...values, from }, signal), !!at.filter);
    if (!page) return {};
    total.textContent = count(page.total, "item");
    fill(damage, damageNotice(page.damage));
    damage.hidden = !page.damage.length;
    return page;
  };
  filter.addEventListener("input", () => {
    at.filter = filter.value;
    remember({ top: undefined }, address(screen, at));
    load().catch((error) => {
      damage.hidden = false;
      fill(damage, failureNotice(error));
    });
  });
  return { page: await load(), filter, total, damage };
}

/** @param {Context} context @param {Answer[]} names */
export function trail({ at, disk }, names) {
  /** @param {string} [path] */
  const to = (path) => address("folder", { volume: at.volume, snapshot: at.snapshot, path });
  /** @type {[string, string][]} */
  const links = names.map((crumb) => [crumb.name, to(crumb.path)]);
  links.unshift([disk.volumes[at.volume].name, to()]);
  links[links.length - 1][1] = location.hash;
  return crumbs(links);
}

/** @param {string} screen @param {Context} context */
export const snapshotTabs = (screen, { at, disk }) =>
  disk.volumes[at.volume].has_previous
    ? [
        tab("Current", address(screen, { ...at, snapshot: "" }), !at.snapshot),
        tab("Previous", address(screen, { ...at, snapshot: "previous" }), !!at.snapshot),
      ]
    : [];

/** @param {Record<string, string>} at */
export const snapshotNotice = (at) =>
  !!at.snapshot &&
  notice("doubt", "Previous snapshot.", "This is the volume as it was before it was last written.");

/** @param {Answer} row @param {import("./dom.js").Child[]} extras */
const nameCell = (row, ...extras) =>
  el(
    "span",
    { class: `name icon ${row.is_dir ? "folder" : ""}`, title: row.name },
    row.name,
    ...extras,
  );

/** @param {Context} context */
export async function folder(context) {
  const { at, disk } = context;
  const place = { volume: at.volume, snapshot: at.snapshot };
  /** @type {Set<string>} */
  const chosen = new Set();
  const download = el("a", { class: "button", download: true });
  const updateDownload = () => {
    const paths = chosen.size ? [...chosen] : [at.path || "/"];
    const href =
      url("zip", place) + paths.map((path) => `&path=${encodeURIComponent(path)}`).join("");
    const label = chosen.size ? `Download ${chosen.size} as zip` : "Download as zip";
    download.textContent = href.length > LONGEST_URL ? "Too many are selected" : label;
    if (href.length > LONGEST_URL) download.removeAttribute("href");
    else download.href = href;
    download.download = "";
  };
  /** @param {Answer} row */
  const checkbox = (row) => {
    const box = el("input", {
      type: "checkbox",
      tabindex: "-1",
      "aria-label": "Select",
      checked: chosen.has(row.path),
    });
    box.addEventListener("change", () => {
      if (!chosen.delete(row.path)) chosen.add(row.path);
      updateDownload();
    });
    return box;
  };
  /** @param {string} label @param {string} sort */
  const column = (label, sort, className = "") => {
    const isCurrent = (at.sort || "name") === sort;
    const link = el(
      "a",
      { class: className, href: location.hash },
      label,
      isCurrent && (at.reverse ? " ↓" : " ↑"),
    );
    // The filter may have changed since the link was made.
    link.addEventListener(
      "click",
      () => (link.href = address("folder", { ...at, sort, reverse: isCurrent && !at.reverse })),
    );
    return link;
  };
  const list = rows({
    kind: "files",
    head: [
      el("span"),
      column("Name", "name"),
      column("Size", "size", "number"),
      column("Modified (UTC)", "time"),
    ],
    empty: "There is nothing here.",
    cells: (row) => [
      checkbox(row),
      nameCell(
        row,
        row.target && el("span", "muted", ` → ${row.target}`),
        row.is_damaged && el("span", "badge bad", "damaged"),
      ),
      el("span", "number muted", row.size),
      el("span", "muted", row.modified),
    ],
    link: (row) =>
      address(row.is_dir ? "folder" : "file", {
        ...place,
        path: row.path,
        sort: at.sort,
        reverse: at.reverse,
      }),
    up: at.path
      ? address("folder", { ...place, path: at.path.slice(0, at.path.lastIndexOf("/")) })
      : undefined,
  });
  updateDownload();
  const { page, filter, total, damage } = await filtered("folder", "list", context, list);
  const outer = disk.volumes[at.volume].outer_file;
  return [
    el(
      "div",
      "bar",
      trail(context, page.crumbs),
      outer && tab("The file that holds this", address("file", outer)),
      ...snapshotTabs("folder", context),
      filter,
      download,
    ),
    snapshotNotice(at),
    damage,
    list.element,
    total,
  ];
}

/** @param {Context} context */
export async function deleted(context) {
  const { volume } = context.at;
  const explanations = new Map();
  const legend = el("div", "muted");
  const list = rows({
    kind: "old",
    head: [
      ...["Name", "State", "Content"].map((label) => el("span", "", label)),
      el("span", "number", "Size"),
      el("span", "", "Deleted (UTC)"),
    ],
    empty: "No trace of a deleted file was found.",
    cells: (row) => {
      if (!explanations.has(row.words))
        legend.append(el("p", "", el("b", "", `${row.words}: `), row.explanation));
      explanations.set(row.words, row.explanation);
      const isUnconfirmed = row.notes?.includes("name unconfirmed");
      return [
        nameCell(row, isUnconfirmed && el("span", "badge doubt", "name unconfirmed")),
        el("span", "muted", row.state),
        el(
          "span",
          { class: row.verdict && row.verdict !== "free" && "bad", title: row.explanation },
          row.words,
        ),
        el("span", "number muted", row.size),
        el("span", "muted", row.deleted),
      ];
    },
    link: (row) => (row.old === undefined ? undefined : address("file", { volume, old: row.old })),
  });
  const { page, filter, total, damage } = await filtered("deleted", "deleted", context, list);
  legend.prepend(el("p", "", `${page.not_searched}; a search of the content covers them.`));
  return [
    el("div", "bar", el("h1", "grow", "Deleted files and older versions"), filter),
    damage,
    list.element,
    legend,
    total,
  ];
}

/** @param {Context} context */
export async function changes(context) {
  const { volume } = context.at;
  /** @type {Record<string, string>} */
  const words = { content: "rewritten", metadata: "attributes" };
  const list = rows({
    kind: "changes",
    head: ["Path", "Change", "Details"].map((label) => el("span", "", label)),
    empty: "No change was found.",
    cells: (row) => [
      nameCell(row),
      el("span", "", words[row.kind] ?? row.kind),
      el("span", { class: "muted", title: row.details }, row.details),
    ],
    link: (row) =>
      address(row.is_dir ? "folder" : "file", {
        volume,
        path: row.path,
        snapshot: row.is_gone && "previous",
      }),
  });
  const { filter, total, damage } = await filtered("changes", "changes", context, list);
  const explanation =
    "A volume keeps its state before the last write, which may be only seconds older. These are the differences.";
  return [
    el("div", "bar", el("h1", "grow", "Last changes"), filter),
    el("p", "muted", explanation),
    damage,
    list.element,
    total,
  ];
}
