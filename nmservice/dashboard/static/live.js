// Keeps a page up to date: fetches it again, and patches its `data-live` parts in place.
// The part with `data-poll` says how often, and names the job's event stream if there is one.
// A part holds still while a row is open in it, or in the part that its `data-live` names.
"use strict";

const PAUSE_MS = 500;
const MOST_PAUSE_MS = 5000;
const PATIENCE_MS = 30000;
const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
const settings = () => document.querySelector("[data-poll]").dataset;
let stream = null;
let wake = () => {};
let latestRequest = 0;
let steering = false;
let asked = false; // the reader wants a change, so even a part that they are reading gives way

// Makes `old` like `fresh` but keeps its nodes, and with them focus, ticks and scrolling.
function patch(old, fresh) {
  if (old.hasAttribute?.("data-kept") || old.isEqualNode(fresh)) return;
  if (!(old instanceof Element)) return void (old.nodeValue = fresh.nodeValue);
  for (const name of old.getAttributeNames()) if (!fresh.hasAttribute(name)) old.removeAttribute(name);
  for (const { name, value } of fresh.attributes) old.setAttribute(name, value);
  const rest = [...old.childNodes];
  for (const child of [...fresh.childNodes]) {
    const alike = (node) => node.nodeName === child.nodeName && node.id === child.id;
    const at = (child.id ? rest : rest.slice(0, 1)).findIndex(alike);
    if (at < 0) {
      old.insertBefore(child, rest[0] ?? null);
    } else {
      rest.splice(0, at).forEach((node) => node.remove());
      patch(rest.shift(), child);
    }
  }
  rest.forEach((node) => node.remove());
}

function showLocalTimes(page) {
  for (const time of page.querySelectorAll("time")) {
    time.textContent = new Date(time.dateTime).toLocaleString([], { dateStyle: "medium", timeStyle: "short" });
  }
}

async function refresh() {
  const request = ++latestRequest;
  const text = await fetch(location.href, { signal: AbortSignal.timeout(PATIENCE_MS) })
    .then((response) => (response.status < 500 ? response.text() : null))
    .catch(() => null);
  if (request !== latestRequest) return;
  byId("offline").hidden = text !== null;
  if (text === null) return;
  const fresh = new DOMParser().parseFromString(text, "text/html");
  const parts = [...document.querySelectorAll("[data-live]")];
  const samePage = fresh.body.dataset.page === document.body.dataset.page;
  if (!samePage || !parts.every(({ id }) => fresh.getElementById(id))) return location.reload();
  showLocalTimes(fresh);
  const beingRead = (part) => byId(part.dataset.live || part.id).querySelector("details[open]");
  for (const part of parts.filter((part) => asked || !beingRead(part))) patch(part, fresh.getElementById(part.id));
  asked = false;
  if (typeof drawFigures === "function") await drawFigures();
}

// A hidden page gives up its stream, because a browser allows only six to a server.
function listen() {
  const url = !document.hidden && byId("offline").hidden && settings().events;
  if (!url || stream?.readyState === EventSource.CLOSED) {
    stream?.close();
    stream = null;
  }
  if (!url || stream) return;
  stream = new EventSource(url);
  stream.addEventListener("progress", (event) => +event.lastEventId > +settings().version && wake());
  stream.addEventListener("end", ({ target }) => {
    target.close();
    wake();
  });
  stream.addEventListener("error", () => wake());
}

async function keepUp() {
  const nextNews = () => new Promise((resolve) => (wake = resolve));
  for (let news = nextNews(); ; ) {
    listen();
    await Promise.race([news, sleep(byId("offline").hidden ? settings().poll * 1000 : 1000)]);
    news = nextNews(); // before the fetch, so that none is missed meanwhile
    const began = performance.now();
    if (!document.hidden) await refresh().catch(reportError);
    const cost = performance.now() - began; // a slow machine updates less often
    await sleep(Math.min(Math.max(PAUSE_MS, 2 * cost), MOST_PAUSE_MS));
  }
}

async function setQuery(control) {
  if (control.ariaDisabled === "true") return;
  const url = new URL(location);
  url.searchParams.delete(control.dataset.query);
  url.searchParams.delete(control.name);
  if (control.value) url.searchParams.set(control.name, control.value);
  history.replaceState(null, "", url);
  asked = true;
  await refresh();
}

// The answer is taken from the form. The dialog's `close` can come late, even during the next question.
function askFirst(button) {
  const dialog = document.querySelector("dialog");
  byId("question").textContent = `${button.textContent} this job?`;
  dialog.querySelector("p").textContent = button.dataset.ask;
  dialog.querySelector("[value=yes]").textContent = `${button.textContent} the job`;
  dialog.onsubmit = ({ submitter }) => {
    if (submitter.value === "yes") steer(button);
  };
  dialog.showModal();
}

async function steer(button) {
  const { call: request, body, then } = button.dataset;
  if (steering) return;
  steering = true;
  await attempt(async () => {
    const response = await call(...request.split(" "), body);
    const next = then ?? response.headers.get("Location"); // of a new job
    if (next) location.assign(new URL(next, then ? location : response.url));
    else await refresh().then(() => wake());
  });
  steering = false;
}

function closeMenus(unless) {
  for (const menu of document.querySelectorAll(".menu")) if (!menu.contains(unless)) menu.open = false;
}

addEventListener("input", ({ target }) => "query" in target.dataset && setQuery(target));
addEventListener("click", ({ target, detail: clicks }) => {
  if (target.matches("button[data-query]")) setQuery(target);
  // By the second click of a double click, Pause may have become Resume.
  if (target.matches("button[data-call]") && clicks < 2) (target.dataset.ask ? askFirst : steer)(target);
  if (target.matches("a[download]")) wake(); // if it fails for want of a token, the page asks for one
  closeMenus(target.matches("a") ? null : target);
});
addEventListener("keydown", ({ key }) => key === "Escape" && closeMenus(null));
document.addEventListener("visibilitychange", () => wake());
showLocalTimes(document);
keepUp();
