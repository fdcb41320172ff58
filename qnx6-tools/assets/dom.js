// Builds the page. Text from an image is only ever added as a text node, never parsed as markup.

/** @typedef {Node | string | null | undefined | false} Child */
/** @typedef {Record<string, string | number | boolean | null | undefined>} Values */

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {string | Values} attributes A class, or attributes of which the false ones are left out.
 * @param {Child[]} children
 */
export function el(tag, attributes = "", ...children) {
  const element = document.createElement(tag);
  const all = typeof attributes === "string" ? { class: attributes } : attributes;
  for (const [name, value] of Object.entries(all)) {
    if (value) element.setAttribute(name, String(value));
  }
  fill(element, ...children);
  return element;
}

/** @param {Element} element @param {Child[]} children */
export function fill(element, ...children) {
  element.replaceChildren(...children.flatMap((child) => (child ? [child] : [])));
}

/** @param {string} selector */
export const find = (selector) => /** @type {HTMLElement} */ (document.querySelector(selector));

/** @param {string} label @param {() => unknown} action */
export function button(label, action, className = "") {
  const element = el("button", { type: "button", class: className }, label);
  element.addEventListener("click", action);
  return element;
}

/** @param {() => unknown} action @param {Child[]} children */
export function form(action, ...children) {
  const element = el("form", "bar", ...children);
  element.addEventListener("submit", (event) => {
    event.preventDefault();
    action();
  });
  return element;
}

/** @param {Values} values */
export function query(values) {
  const given = Object.entries(values).filter(([, value]) => value || value === 0);
  return new URLSearchParams(given.map(([key, value]) => [key, String(value)])).toString();
}

/** The address of a screen. @param {string} screen @param {Values} values */
export const address = (screen, values = {}) => `#${screen}?${query(values)}`;

/** @param {string} label @param {string} href */
export const tab = (label, href, isCurrent = false) =>
  el("a", { href, class: "button", "aria-current": isCurrent }, label);

/** @param {"" | "bad" | "doubt"} kind @param {string} heading @param {string[]} lines */
export function notice(kind, heading, text = "", lines = []) {
  const list = lines.length > 0 && el("ul", "", ...lines.map((line) => el("li", "", line)));
  return el(
    "div",
    { class: `notice ${kind}`, role: kind && "alert" },
    el("b", "", heading),
    ` ${text}`,
    list,
  );
}

/** @param {string[]} lines */
export const damageNotice = (lines) =>
  lines.length > 0 &&
  notice("bad", "Damage.", "What is shown here may be incomplete or old.", lines);

/** @param {unknown} error */
export const failureNotice = (error) =>
  notice("bad", "That did not work:", error instanceof Error ? error.message : String(error));

/** @param {[string, Child][]} rows */
export const facts = (rows) =>
  el(
    "table",
    "facts",
    ...rows.map(([label, value]) => el("tr", "", el("th", "", label), el("td", "", value))),
  );

/** @param {[string, string][]} links Each one's name and address. */
export const crumbs = (links) =>
  el("div", "crumbs grow", ...links.map(([name, href]) => el("a", { href }, name)));

/** @param {number} number @param {string} noun */
export const count = (number, noun) =>
  `${number.toLocaleString("en")} ${noun}${number === 1 ? "" : "s"}`;

/** Adds to the browser's entry for this screen. @param {Values} values @param {string} [hash] */
export const remember = (values, hash) =>
  history.replaceState({ ...history.state, ...values }, "", hash);
