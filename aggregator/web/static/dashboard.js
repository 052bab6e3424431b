// Shows only the fields that the chosen program has.
const program = document.getElementById("program");
const objective = program.form.elements.objective;
const UNUSED = { total: ["setback_c"], wholesale: ["comfort_cost", "start_cost"] };

function showSettings() {
  for (const label of document.querySelectorAll("[data-programs]")) {
    const applies = label.dataset.programs.split(" ").includes(program.value)
      && !UNUSED[objective.value].includes(label.control.name);
    label.hidden = label.control.disabled = !applies;
  }
}
program.addEventListener("change", showSettings);
objective.addEventListener("change", showSettings);
showSettings();
