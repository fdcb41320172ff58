// Starts headless Chromium, which can reach nothing but 127.0.0.1.
import { createRequire } from "node:module";

const require = createRequire(new URL("../../../.ci/package.json", import.meta.url));

export const launch = () =>
  require("puppeteer-core").launch({
    executablePath: "/usr/bin/chromium",
    pipe: true,
    defaultViewport: { width: 1180, height: 680 },
    args: [
      "--no-sandbox",
      "--disable-gpu",
      "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    ],
  });

export const shows = (page, words) =>
  page
    .waitForFunction(
      (own) => document.body.innerText.includes(own),
      { polling: 10, timeout: 60000 },
      words,
    )
    .catch(async () => {
      throw new Error(
        `"${words}" is not in:\n${await page.evaluate(() => document.body.innerText)}`,
      );
    });
