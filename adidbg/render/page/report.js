"use strict";
const root = document.documentElement;
const theme = document.getElementById("theme");
root.classList.toggle("dark", matchMedia("(prefers-color-scheme: dark)").matches);
root.classList.toggle("light", !root.classList.contains("dark"));
theme.hidden = false;
theme.addEventListener("click", () => ["dark", "light"].forEach((c) => root.classList.toggle(c)));

const filters = document.getElementById("filters");
if (filters) {
  const search = document.getElementById("search");
  const unfold = document.getElementById("unfold");
  const chips = [...filters.querySelectorAll("[data-kind]")];
  const entries = [...document.querySelectorAll(".entry")];
  // Not the source lines: those around one error often name another's function.
  const searched = ".kind, .title, .what, .function, .place, .process";
  const texts = entries.map((entry) =>
    [...entry.querySelectorAll(searched)].map((part) => part.textContent).join(" ").toLowerCase(),
  );

  const isPressed = (chip) => chip.getAttribute("aria-pressed") === "true";
  const apply = () => {
    const kinds = chips.filter(isPressed).map((chip) => chip.dataset.kind);
    const words = search.value.toLowerCase().split(/\s+/);
    entries.forEach((entry, index) => {
      const ofKind = !kinds.length || entry.dataset.kind.split(" ").some((k) => kinds.includes(k));
      entry.hidden = !(ofKind && words.every((word) => texts[index].includes(word)));
    });
    const shown = entries.filter((entry) => !entry.hidden).length;
    document.getElementById("shown").textContent =
      shown === entries.length ? "" : `${shown} of ${entries.length} shown`;
  };
  search.addEventListener("input", apply);
  for (const chip of chips) {
    chip.addEventListener("click", () => {
      chip.setAttribute("aria-pressed", !isPressed(chip));
      apply();
    });
  }

  let unfolded = false;
  unfold.addEventListener("click", () => {
    unfolded = !unfolded;
    for (const entry of entries) entry.open = unfolded;
    unfold.textContent = unfolded ? "Fold all" : "Unfold all";
  });

  const follow = () => {
    const linked = document.getElementById(location.hash.slice(1))?.closest(".entry");
    if (linked) linked.open = true;
  };
  addEventListener("hashchange", follow);
  follow();
  filters.hidden = false;
}
