// Keeps the status page up to date while it is in view, and says so when the node stops answering.
"use strict";

const PERIOD_MS = 2000;
const PATIENCE_MS = 20000;

// What has not changed stays in place, and so does a selection in it.
function update(shown, fresh) {
  const parts = [...fresh.children];
  if (parts.length !== shown.children.length) {
    shown.replaceChildren(...parts);
    return;
  }
  parts.forEach((part, at) => part.isEqualNode(shown.children[at]) || shown.children[at].replaceWith(part));
}

async function refresh() {
  const response = await fetch(location.href, { signal: AbortSignal.timeout(PATIENCE_MS) });
  if (!response.ok) {
    throw new Error(response.statusText);
  }
  const fresh = new DOMParser().parseFromString(await response.text(), "text/html");
  document.title = fresh.title;
  for (const tag of ["header", "main"]) {
    update(document.querySelector(tag), fresh.querySelector(tag));
  }
}

async function follow() {
  for (;;) {
    await new Promise((resolve) => setTimeout(resolve, PERIOD_MS));
    while (document.hidden) {
      await new Promise((resolve) => document.addEventListener("visibilitychange", resolve, { once: true }));
    }
    const isLive = await refresh().then(() => true, () => false);
    document.getElementById("stale").hidden = isLive;
    if (!isLive) {
      document.title = "no answer: shardvol";
    }
  }
}

follow();
