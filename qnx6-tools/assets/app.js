// Draws the screen that the address names. All state is in the address, so the browser's history works.
import { get, post, session, url } from "./api.js";
import { chooser, failed, opening } from "./chooser.js";
import { address, el, failureNotice, fill, find, notice, remember } from "./dom.js";
import { file } from "./file.js";
import { changes, deleted, folder, snapshotTabs } from "./lists.js";
import { overview } from "./overview.js";
import { search } from "./search.js";

/** @typedef {import("./api.js").Answer} Answer */
/** @typedef {import("./api.js").Context} Context */

/** @type {Map<string, (context: Context) => Promise<import("./dom.js").Child[]>>} */
const SCREENS = new Map(Object.entries({ disk: overview, folder, file, deleted, changes, search }));
let leaving = new AbortController();

/** @param {Answer} disk @param {string} screen @param {Record<string, string>} at */
function navigation(disk, screen, at) {
  const current = screen !== "file" ? screen : at.old ? "deleted" : "folder";
  /** @param {string} label @param {string} target @param {number} [volume] */
  const link = (label, target, volume) => {
    const isCurrent = target === current && (volume === undefined || String(volume) === at.volume);
    return el("a", { href: address(target, { volume }), "aria-current": isCurrent }, label);
  };
  /** @param {Answer} volume @param {number} index */
  const links = (volume, index) => [
    el("b", { title: volume.name }, volume.name),
    link("Files", "folder", index),
    volume.is_qnx6 && link("Deleted files", "deleted", index),
    volume.has_previous && link("Last changes", "changes", index),
  ];
  return [link("Disk", "disk"), link("Search", "search"), ...disk.volumes.flatMap(links)];
}

/** @param {AbortSignal} signal */
async function screenToShow(signal) {
  const [name, values] = location.hash.slice(1).split("?");
  const at = Object.fromEntries(new URLSearchParams(values));
  const state = await get("state", {}, signal);
  Object.assign(session, { serial: state.serial, path: state.path });
  document.title = state.name ? `${state.name} – qnx6` : "qnx6";
  find("#image").textContent = state.name;
  Object.assign(find("#report"), { href: url("report"), hidden: state.stage !== "open" });
  const disk = state.stage === "open" ? await get("disk", {}, signal) : null;
  fill(find("nav"), ...(disk ? navigation(disk, name || "disk", at) : []));
  // An entry of the browser's history must not show what another image has at the same address.
  const isOfAnother = at.volume && (history.state?.serial ?? state.serial) !== state.serial;
  if (isOfAnother)
    return [notice("doubt", "Another image is open now.", "This page was of the earlier one.")];
  remember({ serial: state.serial });
  if (name === "open" || state.stage === "empty") return chooser(at, signal);
  if (state.stage === "failed") return failed(state);
  if (!disk) return opening(state, signal, draw);
  const context = { at, disk, signal };
  return (SCREENS.get(name) ?? overview)(context).catch((error) => {
    // What one snapshot lacks or has lost, the other may have.
    const hasTabs = ["folder", "file"].includes(name) && !at.old && disk.volumes[at.volume];
    return [hasTabs && el("div", "bar", ...snapshotTabs(name, context)), failureNotice(error)];
  });
}

async function draw() {
  leaving.abort();
  leaving = new AbortController();
  const { signal } = leaving;
  /** @param {import("./dom.js").Child[]} children */
  const show = (children) => signal.aborted || fill(find("main"), el("div", "screen", ...children));
  // What was on the screen must not stay under an address that names something else.
  const slow = setTimeout(() => show([el("p", "muted", "Reading…"), el("progress")]), 200);
  const children = await screenToShow(signal).catch((error) => [failureNotice(error)]);
  clearTimeout(slow);
  show(children);
  /** @type {HTMLElement | null} */ (document.querySelector("[data-focus]"))?.focus({
    preventScroll: true,
  });
}

find("#quit").addEventListener("click", async () => {
  await post("quit").catch(() => {});
  leaving.abort();
  const words = [el("h1", "", "qnx6 has ended"), el("p", "muted", "You can close this tab.")];
  fill(document.body, el("main", "", el("div", "screen centred", ...words)));
});
addEventListener("hashchange", draw);
draw();
