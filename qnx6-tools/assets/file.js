// One file with its details, or a place on the disk.
import { get, post, url } from "./api.js";
import { address, button, damageNotice, el, facts, failureNotice, fill, notice } from "./dom.js";
import { snapshotNotice, snapshotTabs, trail } from "./lists.js";
import { preview } from "./preview.js";

/** @typedef {import("./api.js").Answer} Answer */
/** @typedef {import("./dom.js").Values} Values */

/** @param {Values} target @param {AbortSignal} signal */
function hashCell(target, signal) {
  const cell = el("span", "name");
  const compute = async () => {
    fill(cell, "Reading…");
    const result = await get("hash", target, signal).then(
      ({ sha256, lost }) => [
        sha256,
        lost && el("p", "bad", `With zeros for the lost bytes ${lost}.`),
      ],
      (error) => [failureNotice(error)],
    );
    fill(cell, ...result);
  };
  fill(cell, button("Compute", compute));
  return cell;
}

/** @param {Answer} details */
function place(details) {
  /** @param {Answer} extent @returns {[string, import("./dom.js").Child]} */
  const row = ({ offset, size, kind, image_offset }) => {
    const href =
      details.raw !== null && address("file", { raw: details.raw, offset: image_offset });
    const missing = kind === "data" ? "compressed" : kind;
    return [
      `${offset}–${offset + size - 1}`,
      image_offset === null ? missing : el("a", { href }, `at ${image_offset}`),
    ];
  };
  const last = details.extents.at(-1);
  return [
    el(
      "h2",
      "",
      details.raw === null ? "Place in the file that holds the volume" : "Place on the disk",
    ),
    facts(details.extents.map(row)),
    last &&
      last.offset + last.size < details.size &&
      el("p", "muted", "A zip's manifest lists the other parts."),
  ];
}

/** @param {Answer} old */
const verdictNotice = (old) =>
  notice(
    old.verdict === "free" ? "doubt" : "bad",
    `${old.state === "older" ? "Older version" : "Deleted"}, ${old.words}.`,
    old.explanation,
    old.notes,
  );

/** @param {import("./api.js").Context} context */
export async function file(context) {
  const { at, signal } = context;
  const target = {
    volume: at.volume,
    snapshot: at.snapshot,
    path: at.path,
    old: at.old,
    raw: at.raw,
  };
  const details = await get("details", target, signal);
  if (at.raw) {
    return [
      el("h1", "", "Bytes of the disk"),
      el("div", "split alone", await preview(target, details, context)),
    ];
  }
  const messages = el("div", { hidden: true });
  const enter = () =>
    post("enter", target).then(
      ({ volume }) => location.assign(address("folder", { volume })),
      (error) => {
        messages.hidden = false;
        fill(messages, failureNotice(error));
      },
    );
  const hasContent = !details.no_content;
  const label = details.companions
    ? "Download with its journal"
    : details.lost
      ? "Download what is left"
      : "Download";
  const download = el("a", { class: "button primary", href: url("download", target) }, label);
  download.download = "";
  /** @type {[string, import("./dom.js").Child][]} */
  const rows = [...(details.facts ?? [])];
  if (details.target) rows.unshift(["Link to", details.target]);
  if (details.old)
    rows.push(["Found by", details.old.source], ["Deleted", details.old.deleted ?? "unknown"]);
  if (hasContent) rows.unshift(["Size", `${details.size_text} (${details.size} bytes)`]);
  if (hasContent) rows.push(["SHA-256", hashCell(target, signal)]);
  return [
    el(
      "div",
      "bar",
      details.old ? el("h1", "grow", details.old.name) : trail(context, details.crumbs),
      ...(details.old ? [] : snapshotTabs("file", context)),
      details.holds_files && button("Open as a folder", enter, "primary"),
      hasContent && download,
    ),
    messages,
    snapshotNotice(at),
    details.old && verdictNotice(details.old),
    damageNotice(details.damage),
    details.lost &&
      notice(
        "bad",
        "This file is damaged.",
        `Bytes ${details.lost} are lost. A download has zeros there.`,
      ),
    details.companions > 0 &&
      notice(
        "",
        "SQLite:",
        "the newest rows may be in a -wal or -journal file beside it, so they are downloaded together.",
      ),
    el(
      "div",
      "split",
      hasContent
        ? await preview(target, details, context)
        : el("div", "", notice("doubt", "Nothing to show:", details.no_content)),
      el(
        "aside",
        "",
        facts(rows),
        el("p", "muted", "Times are UTC."),
        ...(details.extents?.length ? place(details) : []),
        details.size > 0 &&
          !details.holds_files &&
          el("div", "bar", button("Look for volumes inside", enter)),
      ),
    ),
  ];
}
