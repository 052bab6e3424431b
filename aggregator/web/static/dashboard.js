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

function showTerms() {
  const terms = program.selectedOptions[0].dataset.terms.split(" ");
  for (const field of document.querySelectorAll("[data-term]")) {
    field.disabled = field.parentElement.hidden = !terms.includes(field.name);
  }
}
program.addEventListener("change", showTerms);
showTerms();
