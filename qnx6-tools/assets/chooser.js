// Choosing an image, waiting for it, and why it could not be opened.
import { get, go, post, session } from "./api.js";
import { address, button, crumbs, el, failureNotice, fill, form, notice, tab } from "./dom.js";
import { rows } from "./rows.js";

/** @typedef {import("./api.js").Answer} Answer */

/** @param {import("./dom.js").Values} values */
export async function open(values) {
  const { folder } = await post("open", values);
  go(folder ? address("open", { path: folder }) : "#disk");
}

/** @param {Record<string, string>} at @param {AbortSignal} signal */
export async function chooser(at, signal) {
  const listing = await get("folder", { path: at.path }, signal);
  const messages = el("div");
  /** @param {import("./dom.js").Values} values */
  const choose = (values) => open(values).catch((error) => fill(messages, failureNotice(error)));
  /** @param {Answer} place */
  const to = (place) => address("open", { path: place.path });
  const typed = el("input", { class: "grow", placeholder: "Or type a path", "aria-label": "Path" });
  const list = rows({
    kind: "host",
    head: [el("span", "", "Name"), el("span", "number", "Size")],
    empty: "This folder is empty.",
    cells: (row) => [
      el("span", `icon ${row.is_dir ? "folder" : ""}`, row.name),
      el("span", "number muted", row.size),
    ],
    link: (row) => (row.is_dir ? to(row) : () => choose({ path: row.path })),
    up: listing.crumbs.length > 1 ? to(listing.crumbs.at(-2)) : undefined,
  });
  await list.load(async (from) => ({ total: listing.rows.length, rows: listing.rows.slice(from) }));
  return [
    el("h1", "", "Choose a disk image"),
    el(
      "p",
      "muted",
      "A raw dump, an E01, a virtual disk or an archive. It is only read, and stays on this computer.",
    ),
    form(
      () => choose({ typed: typed.value }),
      ...listing.places.map((/** @type {Answer} */ place) => tab(place.name, to(place))),
      typed,
      el("button", "primary", "Open"),
    ),
    messages,
    crumbs(listing.crumbs.map((/** @type {Answer} */ crumb) => [crumb.name, to(crumb)])),
    list.element,
  ];
}

/** @param {Answer} state @param {AbortSignal} signal @param {() => unknown} redraw */
export function opening(state, signal, redraw) {
  const [task, bar] = [el("p", "muted", state.task), el("progress")];
  const poll = async () => {
    const now = await get("state", {}, signal).catch(() => null);
    if (signal.aborted) return;
    if (now?.stage !== "opening") return void redraw();
    task.textContent = now.total
      ? `${now.task}: ${Math.floor((100 * now.done) / now.total)}%`
      : now.task;
    if (now.total) bar.value = now.done / now.total;
    setTimeout(poll, 100);
  };
  setTimeout(poll, 20);
  return [el("div", "screen centred", el("h1", "", `Opening ${state.name}`), bar, task)];
}

/** @param {Answer} state */
export function failed(state) {
  const search = () => open({ path: session.path, deep: true });
  return [
    el(
      "div",
      "screen centred",
      el("h1", "", `${state.name} cannot be opened`),
      notice("bad", "Why:", state.cause),
      notice("", "What to do:", state.next_step),
      el(
        "div",
        "bar",
        el("a", { href: "#open", class: "button primary" }, "Choose another file"),
        state.may_search && button("Search every byte", search),
      ),
    ),
  ];
}
