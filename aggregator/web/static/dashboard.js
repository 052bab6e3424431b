// Keeps the live part of the page fresh, and shows only the fields that the chosen program has.
const live = document.getElementById("live");

async function refresh() {
  try {
    if (!document.hidden) {
      const answer = await fetch("/live", { signal: AbortSignal.timeout(10000) });
      if (answer.redirected) return location.assign("/login");
      if (!answer.ok) throw new Error(answer.statusText);
      live.innerHTML = await answer.text();
      document.getElementById("lost").hidden = true;
    }
  } catch {
    document.getElementById("lost").hidden = false;
  }
  setTimeout(refresh, 4000);
}
setTimeout(refresh, 4000);

const program = document.getElementById("program");

function showSettings() {
  for (const label of document.querySelectorAll("[data-programs]")) {
    label.hidden = label.control.disabled = !label.dataset.programs.split(" ").includes(program.value);
  }
}
program.addEventListener("change", showSettings);
showSettings();
