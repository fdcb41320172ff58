// Does a person's whole job on the page. `browse.rs` makes the images, and passes the server's URL.
// With QNX6_SCREENSHOTS=FOLDER it saves a picture of every screen.
import assert from "node:assert/strict";
import { existsSync, readFileSync } from "node:fs";
import { launch, shows } from "./chromium.mjs";

const [url] = process.argv.slice(2);
const browser = await launch();
const page = await browser.newPage();
const faults = [];
page.on("pageerror", (error) => faults.push(error.message));
page.on("dialog", () => faults.push("a script from the image ran"));
page.on("console", (line) => line.text().includes("Content Security") && faults.push(line.text()));
page.on("request", (own) => own.url().startsWith(url) || faults.push(own.url()));
const downloads = { behavior: "allow", downloadPath: `${process.cwd()}/saved` };
await (await page.createCDPSession()).send("Browser.setDownloadBehavior", downloads);

async function see(words, screen) {
  await shows(page, words);
  assert.equal(await page.$("main script, main svg, main iframe, main [onerror]"), null);
  if (screen && process.env.QNX6_SCREENSHOTS) {
    await new Promise((done) => setTimeout(done, 200));
    await page.screenshot({ path: `${process.env.QNX6_SCREENSHOTS}/${screen}.png` });
  }
}

const click = (words, within = "main") => page.locator(`${within} ::-p-text(${words})`).click();
const visit = (hash) => page.evaluate((own) => (location.hash = own), hash);
const names = () => page.$$eval(".scroller .name", (all) => all.map((own) => own.textContent));

async function saved(name) {
  for (let tries = 0; tries < 200 && !existsSync(`saved/${name}`); tries++) {
    await new Promise((done) => setTimeout(done, 100));
  }
  return readFileSync(`saved/${name}`, "latin1");
}

async function choose() {
  await page.goto(url);
  await see("notes.txt", "choose");
  await click("notes.txt");
  await see("What to do:", "refused");
  await click("Choose another file");
  await click("disk.img");
  await see("No damage in its structure", "disk");
}

async function browse() {
  await click("Files", "nav");
  await see("many", "folder");
  await page.keyboard.press("ArrowDown");
  await page.keyboard.press("Enter");
  await see("contacts.db");
  await page.keyboard.press("Backspace");
  await see("many");
  await page.goBack();
  await page.reload();
  await see("contacts.db");
  await click("Size");
  await see("Size ↑");
  assert.equal((await names())[0], "contacts.db-wal");
  await page.type("[aria-label=Filter]", "CONTACTS");
  await see("2 items");
  await page.locator(".scroller .row:nth-child(2) input").click();
  await click("Download 1 as zip");
  assert.match(await saved("contacts.db.zip"), /contacts\.db-wal[^]*manifest\.json/);
  await visit("folder?volume=0&path=/many");
  await see("1,000 items");
  await page.keyboard.press("End");
  await see("file999");
  assert.ok((await names()).length < 60);
}

async function preview() {
  await visit("file?volume=0&path=/data/wide.txt");
  await see("Grüße aus Köln", "text");
  await click("Compute");
  await page.waitForFunction(() => /[0-9a-f]{64}/.test(document.body.innerText));
  await click("Hex");
  await page.locator("[aria-label=Offset]").fill("0x4");
  await page.keyboard.press("Enter");
  assert.equal(await (await page.waitForSelector("mark")).evaluate((own) => own.textContent), "fc");
  await see("Place on the disk", "hex");
  await visit("file?volume=0&path=/data/map.png");
  await page.waitForFunction(() => document.querySelector(".sheet img")?.naturalWidth > 0);
  await see("Picture", "picture");
  await visit("file?volume=0&path=/data/inner.img");
  await click("Open as a folder");
  await see("media");
}

async function hostileContent() {
  await visit("folder?volume=0&path=/web");
  await see("\\x0d\\x0a");
  for (const index of [0, 1, 2]) {
    await page.locator(`.scroller .row:nth-child(${index + 1}) .name`).click();
    await see("<script>alert(1)</script>");
    await page.goBack();
    await see("3 items");
  }
}

async function history() {
  await click("Deleted files", "nav");
  await see("possibly intact: No file uses", "deleted");
  await click("/trip.log");
  await see("Ingolstadt to Munich", "deleted-file");
  await click("Last changes", "nav");
  await see("removed", "changes");
  await click("Search", "nav");
  await page.locator("[aria-label=Words]").fill("munich");
  await page.keyboard.press("Enter");
  await see("2 hits.", "search");
  await click("/trip.log");
  await see("Previous snapshot.");
  await visit("search?words=WIDE&in=names");
  await see("/data/wide.txt");
  await click("Save report", "header");
  assert.match(await saved("disk.img-report.html"), /possibly intact/);
}

async function damage() {
  await page.emulateMediaFeatures([{ name: "prefers-color-scheme", value: "dark" }]);
  await click("Open…", "header");
  await click("cut.img");
  await see("Damaged.", "damaged-disk");
  await visit("file?volume=0&path=/log");
  await see("This file is damaged.", "damaged-file");
  await see("bytes are lost]");
  await click("Download what is left");
  await saved("DAMAGED-log");
  await page.setViewport({ width: 380, height: 680 });
  await click("Files", "nav");
  await see("2 items", "narrow");
  assert.ok(await page.evaluate(() => document.documentElement.scrollWidth <= innerWidth));
}

try {
  for (const step of [choose, browse, preview, hostileContent, history, damage]) await step();
  await click("Quit", "header");
  await see("has ended");
  assert.deepEqual(faults, []);
} finally {
  await browser.close();
}
