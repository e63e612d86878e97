"use strict";
const rows = [...document.querySelectorAll("#hosts tbody tr")].map((row) => [row, row.textContent.toLowerCase()]);
const buttons = [...document.querySelectorAll("button[data-outcome]")];
const search = document.getElementById("search");

function show(outcome) {
  const wanted = search.value.trim().toLowerCase();
  for (const button of buttons) button.setAttribute("aria-pressed", button.dataset.outcome === outcome);
  for (const [row, text] of rows) {
    row.hidden = !text.includes(wanted) || (outcome !== undefined && !row.dataset.outcome.split(" ").includes(outcome));
  }
  const count = rows.filter(([row]) => !row.hidden).length;
  document.getElementById("shown").value = count === rows.length ? "" : `${count} of ${rows.length}`;
}

const pressed = () => document.querySelector('[aria-pressed="true"]')?.dataset.outcome;
search.addEventListener("input", () => show(pressed()));
for (const button of buttons) {
  button.addEventListener("click", () => show(pressed() === button.dataset.outcome ? undefined : button.dataset.outcome));
}
// A link to a hidden row would lead nowhere.
for (const links of document.querySelectorAll("#waves, #timeline, #attention a")) {
  links.addEventListener("click", () => {
    search.value = "";
    show(undefined);
  });
}
