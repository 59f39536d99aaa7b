
// Sorts and searches a table of queries.
for (const controls of document.querySelectorAll(".queries .search")) {
  const table = controls.parentElement.querySelector("table");
  const rows = [...table.tBodies[0].rows];
  const texts = new Map(rows.map(row => [row, row.cells[0].textContent.toLowerCase()]));
  const input = controls.querySelector("input");
  const status = controls.querySelector("select");

  const search = () => {
    const words = input.value.toLowerCase().split(/\s+/);
    for (const row of rows) {
      const hasStatus = status.value === "" || row.dataset.status === status.value;
      row.hidden = !hasStatus || !words.every(word => texts.get(row).includes(word));
    }
    controls.querySelector("output").value = `${rows.filter(row => !row.hidden).length} of ${rows.length}`;
  };
  controls.addEventListener("input", search);
  // The browser fills the fields in again after a reload or a step back.
  addEventListener("pageshow", search);
  controls.hidden = false;

  const headings = [...table.tHead.rows[0].cells];
  const sort = heading => {
    const numeric = heading.classList.contains("n");
    const order = heading.getAttribute("aria-sort");
    const descending = order === null ? numeric : order === "ascending";
    const key = row => row.cells[heading.cellIndex].dataset.key;
    const compare = (a, b) => numeric ? key(a) - key(b) : key(a).localeCompare(key(b));
    table.tBodies[0].append(...[...rows].sort((a, b) => descending ? compare(b, a) : compare(a, b)));
    for (const other of headings) {
      other.removeAttribute("aria-sort");
    }
    heading.setAttribute("aria-sort", descending ? "descending" : "ascending");
  };
  for (const heading of headings) {
    const button = Object.assign(document.createElement("button"), { type: "button", textContent: heading.textContent });
    button.addEventListener("click", () => sort(heading));
    heading.replaceChildren(button);
  }
  table.classList.add("sortable");
}
