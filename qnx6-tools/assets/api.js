// Asks the server. The page's own address holds the token, so every URL is relative.
import { query } from "./dom.js";

/** @typedef {import("./dom.js").Values} Values */
/** @typedef {Record<string, any>} Answer An object as the server's modules build it. */
/**
 * @typedef {object} Context What a screen is drawn from.
 * @property {Record<string, string>} at The values in its address.
 * @property {Answer} disk
 * @property {AbortSignal} signal Aborts when the person leaves the screen.
 */

export const session = { serial: 0, path: "" };

/** @param {string} route @param {Values} values */
export const url = (route, values = {}) =>
  `${route}?${query({ ...values, image: session.serial })}`;

/** @param {string} route @param {Values} values @param {RequestInit} options */
export async function request(route, values = {}, options = {}) {
  const response = await fetch(url(route, values), options).catch((error) => {
    throw options.signal?.aborted ? error : new Error("qnx6 is no longer running; start it again");
  });
  if (!response.ok) throw new Error((await response.json()).error);
  return response;
}

/**
 * @param {string} route @param {Values} values @param {AbortSignal} [signal]
 * @returns {Promise<Answer>}
 */
export const get = async (route, values = {}, signal) =>
  (await request(route, values, { signal })).json();

/** @param {string} route @param {Values} values @returns {Promise<Answer>} */
export const post = async (route, values = {}) =>
  (await request(route, values, { method: "POST" })).json();

/** Goes to an address, and draws it even if it is the present one. @param {string} hash */
export function go(hash) {
  if (location.hash === hash) dispatchEvent(new Event("hashchange"));
  else location.hash = hash;
}
