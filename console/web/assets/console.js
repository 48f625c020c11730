// Conveniences. Every page works without them.
"use strict";

document.addEventListener("click", async ({ target }) => {
  const button = target.closest("[data-copy]");
  const source = button && document.getElementById(button.dataset.copy);
  if (!source) return;
  const label = (button.dataset.label ??= button.textContent);
  button.setAttribute("aria-live", "polite");
  try {
    await navigator.clipboard.writeText(source.value ?? source.textContent);
    button.textContent = "Copied";
  } catch {
    // There is no clipboard over plain HTTP.
    getSelection().selectAllChildren(source);
    button.textContent = "Selected: now copy it";
  }
  setTimeout(() => (button.textContent = label), 2500);
});

// The arrow keys change a closed list at each step, so someone who uses them chooses with Enter.
let isStepping = false;
document.addEventListener("keydown", ({ target, key }) => {
  if (!target.matches?.("select[data-submit]")) return;
  isStepping = key !== "Enter";
  if (key === "Enter" && !target.selectedOptions[0]?.defaultSelected) target.form.requestSubmit();
});
document.addEventListener("keyup", () => (isStepping = false));
document.addEventListener("pointerdown", () => (isStepping = false));
document.addEventListener("change", ({ target }) => {
  if (target.matches("select[data-submit]") && !isStepping) target.form.requestSubmit();
});

document.addEventListener("submit", (event) => {
  const form = event.target;
  if (form.dataset.confirm && !confirm(form.dataset.confirm)) event.preventDefault();
});

// An address that is shared holds only the filters that are set.
document.addEventListener("formdata", ({ target, formData }) => {
  if (target.getAttribute("method") !== "get") return;
  for (const [name, value] of [...formData]) if (value === "") formData.delete(name);
}, true);

// Not every browser lets the keyboard reach a table that scrolls.
const reachTables = () => {
  for (const box of document.querySelectorAll(".scroll")) if (box.scrollWidth > box.clientWidth) box.tabIndex = 0;
};
addEventListener("load", reachTables);
addEventListener("resize", reachTables);
document.addEventListener("toggle", reachTables, true);
