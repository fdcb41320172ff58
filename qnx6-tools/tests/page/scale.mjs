// The rows of `cargo xtask bench browse`, on million.img in the current folder.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { launch, shows } from "./chromium.mjs";

const browser = await launch();
const page = await browser.newPage();
const row = (job, value) => console.log(`| browse: ${job} | ${value} | | | |`);

async function timed(job, work) {
  const start = performance.now();
  await work();
  row(job, `${Math.round(performance.now() - start)} ms`);
}

async function visit(hash, words) {
  await page.evaluate((own) => (location.hash = own), hash);
  await shows(page, words);
}

let server, url;
await timed("from the start to the first listing", async () => {
  server = spawn("qnx6", ["browse", "--no-open", "million.img"]);
  url = String(await once(server.stdout, "data")).trim();
  await page.goto(`${url}#folder?volume=0`);
  await shows(page, "d200");
});
await timed("opening a folder of 200,000", () =>
  visit("folder?volume=0&path=/flat", "200,000 items"),
);
const frames = await page.evaluate(async () => {
  const times = [];
  for (let step = 0; step < 300; step++) {
    document.querySelector(".scroller").scrollTop += step % 50 ? 100 : 900000;
    times.push(await new Promise(requestAnimationFrame));
  }
  return times.slice(1).map((time, index) => time - times[index]);
});
frames.sort((one, other) => one - other);
row(
  "a frame while scrolling it: median, longest",
  `${frames[150].toFixed()}, ${frames.at(-1).toFixed()} ms`,
);
await timed("hex at the end of a 20 GB file", () =>
  visit("file?volume=0&path=/huge&view=hex&offset=19999990000", "Bytes 1999998"),
);
await timed("downloading that file", async () => {
  const response = await fetch(`${url}download?image=1&volume=0&path=/huge`);
  let size = 0;
  for await (const chunk of response.body) size += chunk.length;
  if (size !== 2e10) throw new Error(`${size} bytes came`);
});
const peak = () =>
  `${readFileSync(`/proc/${server.pid}/status`, "utf8").match(/VmHWM:\s*(\d+)/)[1] >> 10} MiB`;
row("peak memory so far", peak());
await visit("disk", "No damage in its structure");
await visit("search?words=absent&in=content", "0 hits.");
await visit("deleted?volume=0", "Not searched");
row("peak memory after a check, a search and a recovery", peak());
server.kill();
await browser.close();
