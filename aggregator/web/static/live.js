// Keeps each part of a page that is marked `data-live` current, or else says that it is old.
const lost = document.getElementById("lost");
const everyMs = 1000 * lost.dataset.everyS;
let timer;

async function refresh() {
  try {
    const answer = await fetch(lost.dataset.source, { signal: AbortSignal.timeout(10000) });
    if (answer.redirected) return location.assign("/login");
    if (!answer.ok) throw new Error(answer.statusText);
    const fresh = new DOMParser().parseFromString(await answer.text(), "text/html");
    for (const shown of document.querySelectorAll("[data-live]")) {
      const part = fresh.getElementById(shown.id);
      // A part that is replaced between a press and its release would lose the click.
      if (shown.isEqualNode(part) || shown.matches(":active")) continue;
      const focused = shown.contains(document.activeElement) && document.activeElement;
      shown.replaceWith(part);
      if (focused) [...part.querySelectorAll("a, button")].find((each) => each.isEqualNode(focused))?.focus({ preventScroll: true });
    }
    lost.hidden = true;
  } catch {
    lost.hidden = false;
  }
  wait(everyMs);
}

// A hidden page rests, and catches up as soon as it is shown.
function wait(ms) {
  clearTimeout(timer);
  if (!document.hidden) timer = setTimeout(refresh, ms);
}
document.addEventListener("visibilitychange", () => wait(0));
wait(everyMs);
