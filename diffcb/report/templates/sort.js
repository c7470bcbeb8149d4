const collator = new Intl.Collator(undefined, { numeric: true });
for (const table of document.querySelectorAll(".listing")) {
  const headings = [...table.querySelectorAll("th")];
  const body = table.tBodies[0];
  headings.forEach((heading, column) => heading.addEventListener("click", () => {
    const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    const isNumber = heading.classList.contains("number");
    const rows = [...body.rows].map(row => [isNumber ? row.cells[column].dataset.value : row.cells[column].textContent, row]);
    // Empty cells go last in either direction.
    rows.sort(([a], [b]) => (a === "") - (b === "") || sign * (isNumber ? a - b : collator.compare(a, b)));
    body.replaceChildren();
    rows.forEach(([, row]) => body.append(row));
    headings.forEach(other => other.removeAttribute("aria-sort"));
    heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
  }));
}
