// A list of any length. Only the rows in view are in the page, and they are fetched a page at a time.
import { el, failureNotice, fill, remember } from "./dom.js";

/** @typedef {import("./api.js").Answer} Answer */
/**
 * @typedef {object} Options
 * @property {string} kind The class that gives the columns.
 * @property {Node[]} head
 * @property {string} empty
 * @property {(row: Answer) => Node[]} cells
 * @property {(row: Answer) => string | (() => unknown) | undefined} link
 * @property {string} [up] Where Backspace leads.
 */

const ROW_HEIGHT = 32;
const PAGE = 200;
const MARGIN = 10;
// Browsers limit the height of an element, so in a longer list a pixel stands for more.
const TALLEST = 15e6;

/** @param {Options} options */
export function rows({ kind, head, empty, cells, link, up }) {
  const canvas = el("div");
  const scroller = el(
    "div",
    { class: "scroller", tabindex: "0", "data-focus": true, "aria-label": "Entries" },
    canvas,
  );
  /** @type {Map<number, Answer[]>} */
  let pages = new Map();
  /** @type {Map<number, HTMLElement>} */
  const drawn = new Map();
  /** @type {(from: number) => Promise<Answer>} */
  let fetchPage;
  let [total, cursor, loads] = [0, 0, 0];

  /** @param {number} index */
  function rowAt(index) {
    const [from, own] = [index - (index % PAGE), pages];
    if (!own.has(from)) {
      own.set(from, []);
      fetchPage(from).then(
        (page) => own.set(from, page.rows) && draw(),
        (error) => own === pages && fill(scroller, failureNotice(error)),
      );
    }
    return own.get(from)?.[index - from];
  }

  /** @param {Answer} row @param {number} index */
  function build(row, index) {
    const target = link(row);
    const element = el(
      "a",
      { class: "row", href: typeof target === "string" && target, tabindex: "-1" },
      ...cells(row),
    );
    element.addEventListener("click", () => {
      cursor = index;
      remember({ cursor, top: scroller.scrollTop });
      if (typeof target === "function") target();
    });
    return element;
  }

  const stretch = () =>
    Math.max(1, (total * ROW_HEIGHT - scroller.clientHeight) / (TALLEST - scroller.clientHeight));

  function draw() {
    const top = scroller.scrollTop * stretch();
    const first = Math.max(0, Math.floor(top / ROW_HEIGHT) - MARGIN);
    const end = Math.min(total, Math.ceil((top + scroller.clientHeight) / ROW_HEIGHT) + MARGIN);
    for (const [index, element] of drawn) {
      if (index < first || index >= end) {
        element.remove();
        drawn.delete(index);
      }
    }
    for (let index = first; index < end; index++) {
      const row = rowAt(index);
      if (!row) continue;
      const element = drawn.get(index) ?? canvas.appendChild(build(row, index));
      drawn.set(index, element);
      element.style.top = `${index * ROW_HEIGHT - top + scroller.scrollTop}px`;
      element.classList.toggle("cursor", index === cursor);
    }
  }

  /** @param {number} index */
  function moveTo(index) {
    cursor = Math.max(0, Math.min(total - 1, index));
    const [lowest, highest] = [
      (cursor + 1) * ROW_HEIGHT - scroller.clientHeight,
      cursor * ROW_HEIGHT,
    ];
    scroller.scrollTop =
      Math.max(lowest, Math.min(highest, scroller.scrollTop * stretch())) / stretch();
    draw();
  }

  scroller.addEventListener("keydown", (event) => {
    const screenful = Math.floor(scroller.clientHeight / ROW_HEIGHT);
    /** @type {Record<string, number>} */
    const steps = {
      ArrowDown: 1,
      ArrowUp: -1,
      PageDown: screenful,
      PageUp: -screenful,
      End: total,
      Home: -total,
    };
    if (event.altKey || event.ctrlKey || event.metaKey) return;
    if (event.key in steps) moveTo(cursor + steps[event.key]);
    else if (event.key === "Enter") drawn.get(cursor)?.click();
    else if (event.key === " ") drawn.get(cursor)?.querySelector("input")?.click();
    else if (event.key === "Backspace" && up) location.hash = up;
    else return;
    event.preventDefault();
  });
  scroller.addEventListener("scroll", draw);
  let saved = history.state?.top === undefined ? null : history.state;
  new ResizeObserver(() => {
    if (saved && scroller.clientHeight)
      [cursor, scroller.scrollTop, saved] = [saved.cursor, saved.top, null];
    draw();
  }).observe(scroller);

  return {
    element: el("div", `rows ${kind}`, el("div", "row head", ...head), scroller),
    /** Shows other rows. It gives their first page, or null if a later call has overtaken it. @param {typeof fetchPage} source */
    async load(source, isFiltered = false) {
      const own = ++loads;
      const page = await source(0);
      if (own !== loads) return null;
      [fetchPage, pages, total, cursor] = [source, new Map([[0, page.rows]]), page.total, 0];
      drawn.clear();
      const absent = isFiltered ? "Nothing matches the filter." : empty;
      const whyEmpty = page.damage?.length ? "Nothing is shown, but damage may hide it." : absent;
      fill(canvas, total === 0 && el("p", "empty", whyEmpty));
      canvas.style.height = total ? `${Math.min(TALLEST, total * ROW_HEIGHT)}px` : "";
      scroller.scrollTop = 0;
      draw();
      return page;
    },
  };
}
