// Searching names or content. Hits appear as they are found.
import { go, request } from "./api.js";
import { address, button, count, damageNotice, el, failureNotice, fill, form } from "./dom.js";

/** @typedef {import("./api.js").Answer} Answer */

/** @type {Record<string, string>} */
const STATES = {
  live: "file",
  previous: "previous snapshot",
  deleted: "deleted file",
  slack: "after a file's end",
  free: "free space",
  metadata: "filesystem structure",
  outside: "outside the volumes",
};

/** @param {Answer} hit */
function addressOf(hit) {
  const { volume, path } = hit;
  if (!hit.state) return address(hit.is_dir ? "folder" : "file", { volume, path });
  if (!path) return address("file", { raw: hit.raw, offset: hit.image_offset, length: hit.size });
  const snapshot = hit.state === "previous" && "previous";
  const length = hit.file_offset !== null && hit.size;
  return address("file", { volume, path, snapshot, view: "hex", offset: hit.file_offset, length });
}

/** @param {Answer} hit @param {Answer} disk */
function row(hit, disk) {
  const volume =
    disk.volumes.length > 1 && hit.volume !== null && `${disk.volumes[hit.volume].name} `;
  const offset = hit.image_offset ?? null;
  return el(
    "a",
    { class: "hit", href: addressOf(hit) },
    hit.state &&
      el(
        "span",
        hit.state === "live" ? "badge" : "badge doubt",
        STATES[hit.state],
        hit.is_doubtful && ", owner uncertain",
      ),
    el("span", "muted", volume),
    el("span", "name", hit.name),
    offset !== null && el("span", "muted", ` at offset ${offset} of the disk`),
    hit.context &&
      el("p", "name muted", hit.context[0], el("mark", "", hit.context[1]), hit.context[2]),
  );
}

/** @param {Response} response @returns {AsyncGenerator<Answer>} */
async function* lines(response) {
  const reader = /** @type {ReadableStream} */ (response.body)
    .pipeThrough(new TextDecoderStream())
    .getReader();
  let rest = "";
  for (let chunk = await reader.read(); !chunk.done; chunk = await reader.read()) {
    const parts = (rest + chunk.value).split("\n");
    rest = parts.pop() ?? "";
    yield* parts.map((line) => JSON.parse(line));
  }
}

/** @param {import("./api.js").Context} context */
function results({ at, disk, signal }) {
  const [status, bar, problems, hits] = [
    el("span", { class: "grow", role: "status" }, "Searching…"),
    el("progress"),
    el("div"),
    el("div"),
  ];
  const cancelling = new AbortController();
  signal.addEventListener("abort", () => cancelling.abort());
  const cancel = button("Cancel", () => cancelling.abort());
  /** @type {string[]} */
  const damage = [];
  const run = async () => {
    let ending = "The search was stopped, so there may be more.";
    try {
      for await (const line of lines(await request("search", at, { signal: cancelling.signal }))) {
        if (line.end) ending = line.is_complete ? "" : "There are more; try other words.";
        else if (line.damage) fill(problems, damage.push(line.damage) > 0 && damageNotice(damage));
        else if (line.progress) bar.value = line.progress;
        else if (!("progress" in line)) hits.append(row(line, disk));
        status.textContent = `Searching… ${count(hits.childElementCount, "hit")}`;
      }
    } catch (error) {
      if (!cancelling.signal.aborted) problems.append(failureNotice(error));
    }
    status.textContent = `${count(hits.childElementCount, "hit")}. ${ending}`;
    bar.hidden = cancel.hidden = true;
  };
  run();
  return [el("div", "bar", status, cancel), bar, problems, hits];
}

/** @param {import("./api.js").Context} context */
export async function search(context) {
  const { at } = context;
  const words = el("input", {
    type: "search",
    class: "grow",
    required: true,
    "data-focus": true,
    "aria-label": "Words",
    placeholder: "A name, a word or a number",
    value: at.words,
  });
  const scope = el(
    "select",
    { "aria-label": "Where" },
    el("option", { value: "content" }, "In all content"),
    el("option", { value: "names", selected: at.in === "names" }, "In file names"),
  );
  const [matchCase, regex] = [at.case, at.regex].map((checked) =>
    el("input", { type: "checkbox", checked }),
  );
  const options = el(
    "div",
    "bar muted",
    el("label", "", matchCase, " Match case"),
    el("label", "", regex, " Regular expression"),
  );
  const help = el("p", "muted");
  const explain = () => {
    options.hidden = scope.value === "names";
    help.textContent = options.hidden
      ? "This looks at the names of existing files, and inside a file only once that was opened as a folder. Each volume's deleted files have a filter of their own."
      : "This reads the whole disk, with deleted files and free space, but does not look inside compressed files.";
  };
  scope.addEventListener("change", explain);
  explain();
  const submit = () =>
    go(
      address("search", {
        words: words.value,
        in: scope.value,
        case: matchCase.checked,
        regex: regex.checked,
      }),
    );
  return [
    el("h1", "", "Search"),
    form(submit, words, scope, el("button", "primary", "Search")),
    options,
    help,
    ...(at.words ? results(context) : []),
  ];
}
