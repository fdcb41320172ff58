// The disk's map, its volumes and their health.
import { get, session } from "./api.js";
import { open } from "./chooser.js";
import { address, button, el, facts, failureNotice, fill, notice, tab } from "./dom.js";

/** @typedef {import("./api.js").Answer} Answer */

const LEGEND = {
  volume: "QNX6",
  table: "table",
  other: "other content",
  blank: "blank",
  unexplained: "unexplained",
  unsearched: "not searched",
  unreadable: "unreadable",
};

/** @param {Answer} disk */
function map(disk) {
  const parts = disk.segments.map((/** @type {Answer} */ part) => {
    const volume = disk.volumes.findIndex(
      (/** @type {Answer} */ own) => !own.outer_file && own.offset === part.offset,
    );
    const href =
      volume < 0 ? address("file", { raw: 0, offset: part.offset }) : address("folder", { volume });
    const title = `${part.usage}: ${part.size} at offset ${part.offset}`;
    const link = el(
      "a",
      { href, title, class: part.class, "aria-label": title },
      disk.volumes.length > 1 && part.label,
    );
    link.style.flex = `${part.width} 0 0`;
    return link;
  });
  const used = Object.entries(LEGEND).filter(([key]) =>
    disk.segments.some((/** @type {Answer} */ part) => part.class === key),
  );
  return [
    el("div", "map", ...parts),
    el("p", "legend muted", ...used.flatMap(([key, label]) => [el("i", key), label])),
  ];
}

/** @param {Answer} volume @param {number} index @param {HTMLElement} health */
const card = (volume, index, health) =>
  el(
    "div",
    "card",
    el("h2", "", volume.name),
    el("p", "muted", `${volume.content}, ${volume.size}`, volume.used && `, ${volume.used} used`),
    volume.identity && el("p", "name muted", volume.identity),
    volume.committed && el("p", "muted", `Last written ${volume.committed} UTC`),
    health,
    el(
      "div",
      "bar",
      el("a", { href: address("folder", { volume: index }), class: "button primary" }, "Files"),
      volume.is_qnx6 && tab("Deleted files", address("deleted", { volume: index })),
    ),
  );

/** One at a time, so that the checks leave room for other requests. @param {HTMLElement[]} places @param {AbortSignal} signal */
async function checkAll(places, signal) {
  for (const [volume, place] of places.entries()) {
    const verdict = await get("health", { volume }, signal).then(
      ({ problems }) =>
        problems.length
          ? notice("bad", "Damaged.", "", problems)
          : el("p", "good", "No damage in its structure"),
      failureNotice,
    );
    fill(place, verdict);
  }
}

/** @param {import("./api.js").Context} context */
export async function overview({ disk, signal }) {
  const health = disk.volumes.map(() => el("div", "", el("p", "muted", "Checking…")));
  checkAll(health, signal);
  const heading = disk.is_damaged ? "This image is damaged." : "Notes";
  const advice = disk.is_damaged ? "Files may be missing, incomplete or old." : "";
  return [
    el("h1", "", "Disk"),
    el("p", "muted", disk.description),
    disk.messages.length > 0 &&
      notice(disk.is_damaged ? "bad" : "", heading, advice, disk.messages),
    ...(disk.segments.length ? map(disk) : []),
    el(
      "div",
      "cards",
      ...disk.volumes.map((/** @type {Answer} */ own, /** @type {number} */ index) =>
        card(own, index, health[index]),
      ),
    ),
    !disk.is_deep &&
      el(
        "div",
        "bar",
        button("Search every byte for lost volumes", () =>
          open({ path: session.path, deep: true }),
        ),
      ),
    el("h2", "", "Evidence"),
    facts(disk.evidence),
  ];
}
