// Sorts the table of pairs by the heading that is clicked. Missing scores go last in either direction.
const headings = [...document.querySelectorAll(".sortable th")];
for (const heading of headings) {
  heading.addEventListener("click", () => {
    const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    const body = heading.closest("table").tBodies[0];
    const text = (row) => row.cells[heading.cellIndex].textContent.trim();
    const number = (row) => Number(text(row).replace("inf", "Infinity"));
    const byName = (a, b) => text(a).localeCompare(text(b), undefined, { numeric: true });
    const byScore = (a, b) => number(a) - number(b) || 0;
    const order = heading.cellIndex === 0 ? byName : byScore;
    const rows = [...body.rows].sort((a, b) => !text(a) - !text(b) || sign * order(a, b));
    for (const row of rows) body.append(row);
    for (const other of headings) other.removeAttribute("aria-sort");
    heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
  });
}
