// Shows content as text, as a picture or as hex. Lost bytes are marked, and never shown as zeros.
import { request, url } from "./api.js";
import { address, el, form, notice, tab } from "./dom.js";

/** @typedef {import("./dom.js").Values} Values */
/** @typedef {{ start: number, bytes: Uint8Array, lost: [number, number][] }} Window */

const WINDOW = { text: 128 << 10, hex: 4096 };
const ENCODINGS = {
  "utf-8": "UTF-8",
  "utf-16le": "UTF-16 LE",
  "utf-16be": "UTF-16 BE",
  latin1: "Latin-1",
};

/**
 * @param {Values} target @param {number} start @param {number} size @param {AbortSignal} signal
 * @returns {Promise<Window>}
 */
async function read(target, start, size, signal) {
  const response = await request("bytes", { ...target, at: start, size }, { signal });
  const lost = JSON.parse(response.headers.get("lost") ?? "[]");
  return { start, bytes: new Uint8Array(await response.arrayBuffer()), lost };
}

/** The likeliest encoding, or null if it is no text. @param {Uint8Array} head */
function guessEncoding(head) {
  /** @param {number} parity */
  const zeros = (parity) =>
    head.filter((byte, index) => byte === 0 && index % 2 === parity).length / head.length;
  if ((head[0] === 0xff && head[1] === 0xfe) || (zeros(1) > 0.4 && zeros(0) < 0.05))
    return "utf-16le";
  if ((head[0] === 0xfe && head[1] === 0xff) || (zeros(0) > 0.4 && zeros(1) < 0.05))
    return "utf-16be";
  if (head.some((byte) => byte < 8)) return null;
  return new TextDecoder().decode(head, { stream: true }).includes("\ufffd") ? "latin1" : "utf-8";
}

/** @param {Window} window @param {string} encoding */
function text({ bytes, lost }, encoding) {
  /** @param {number} from @param {number} [to] */
  const decode = (from, to) => new TextDecoder(encoding).decode(bytes.subarray(from, to));
  const parts = lost.flatMap(([start, end], index) => [
    decode(lost[index - 1]?.[1] ?? 0, start),
    el("span", "lost", `[${end - start} bytes are lost]`),
  ]);
  return el("pre", { class: "sheet text", tabindex: "0" }, ...parts, decode(lost.at(-1)?.[1] ?? 0));
}

/** @param {Window} window @param {number} markStart @param {number} markEnd */
function hex({ start, bytes, lost }, markStart, markEnd) {
  const sheet = el("pre", { class: "sheet", tabindex: "0" });
  /** @param {number} index @param {string} shown @param {string} unknown */
  const cell = (index, shown, unknown) => {
    if (lost.some(([from, to]) => from <= index && index < to)) return el("span", "lost", unknown);
    return markStart <= start + index && start + index < markEnd ? el("mark", "", shown) : shown;
  };
  for (let line = 0; line < bytes.length; line += 16) {
    const row = [...bytes.subarray(line, line + 16)];
    sheet.append(
      el("span", "muted", `${(start + line).toString(16).padStart(10, "0")}  `),
      ...row.flatMap((byte, index) => [
        cell(line + index, byte.toString(16).padStart(2, "0"), "??"),
        index === 7 ? "  " : " ",
      ]),
      " ".repeat(3 * (16 - row.length) + (row.length < 8 ? 2 : 1)),
      ...row.map((byte, index) =>
        cell(line + index, byte >= 32 && byte < 127 ? String.fromCharCode(byte) : ".", "?"),
      ),
      "\n",
    );
  }
  sheet.normalize();
  requestAnimationFrame(() =>
    setTimeout(() => sheet.querySelector("mark")?.scrollIntoView({ block: "nearest" })),
  );
  return sheet;
}

/** @param {Values} target */
function picture(target) {
  const image = el("img", { src: url("picture", target), alt: "The file as a picture" });
  const cause = "The file is damaged, or not a whole picture. Hex shows what there is.";
  image.addEventListener("error", () =>
    image.replaceWith(notice("bad", "It cannot be shown.", cause)),
  );
  return el("div", "sheet", image);
}

/** @param {Record<string, string>} at @param {number} size */
function jump(at, size) {
  const input = el("input", {
    placeholder: "Offset, as 4096 or 0x1000",
    "aria-label": "Offset",
    size: 22,
  });
  input.addEventListener("input", () => input.setCustomValidity(""));
  const submit = () => {
    const offset = Number(input.value.trim() || NaN);
    if (Number.isSafeInteger(offset) && offset >= 0 && offset < size) {
      location.hash = address("file", { ...at, view: "hex", offset, length: 1 });
    } else {
      input.setCustomValidity(`Give a number below ${size}.`);
      input.reportValidity();
    }
  };
  return form(submit, input, el("button", "", "Go"));
}

/** @param {Values} target @param {import("./api.js").Answer} details @param {import("./api.js").Context} context */
export async function preview(target, { size, is_picture }, { at, signal }) {
  const head = await read(target, 0, 1024, signal);
  const guess = guessEncoding(head.bytes.subarray(0, head.lost[0]?.[0]));
  const view = at.raw ? "hex" : at.view || (is_picture ? "picture" : guess ? "text" : "hex");
  /** @param {Values} changes */
  const to = (changes) => address("file", { ...at, view, ...changes });
  const tabs = Object.entries({
    text: !at.raw && "Text",
    picture: is_picture && "Picture",
    hex: "Hex",
  });
  const bar = el(
    "div",
    "bar",
    ...tabs.map(([own, label]) => label && tab(label, to({ view: own }), own === view)),
  );
  if (view === "picture") return el("div", "preview", bar, picture(target));

  const [offset, step] = [Number(at.offset) || 0, view === "text" ? WINDOW.text : WINDOW.hex];
  const start = offset - (offset % (view === "text" ? step : 256));
  const window = await read(target, start, step, signal);
  const encoding = at.encoding || guess || "utf-8";
  if (view === "text") {
    const options = Object.entries(ENCODINGS).map(([value, label]) =>
      el("option", { value, selected: value === encoding }, label),
    );
    const choice = el("select", { "aria-label": "Encoding" }, ...options);
    choice.addEventListener("change", () => location.replace(to({ encoding: choice.value })));
    bar.append(choice);
  } else {
    bar.append(jump(at, size));
  }
  const end = start + window.bytes.length;
  const pager = el(
    "div",
    "bar",
    el("span", "muted grow", size ? `Bytes ${start}–${end - 1} of ${size}` : "The file is empty."),
    start > 0 && tab("‹ Earlier", to({ offset: Math.max(0, start - step), length: null })),
    end < size && tab("Later ›", to({ offset: end, length: null })),
  );
  return el(
    "div",
    "preview",
    bar,
    window.lost.length > 0 &&
      notice("bad", "Some of these bytes are lost.", "They are marked in red."),
    view === "text"
      ? text(window, encoding)
      : hex(window, offset, offset + (Number(at.length) || 0)),
    pager,
  );
}
