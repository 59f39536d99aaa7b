
// Sorts and searches a table of queries.
for (const controls of document.querySelectorAll(".queries .search")) {
  const table = controls.parentElement.querySelector("table");
  const rows = [...table.tBodies[0].rows];
  const texts = new Map(rows.map(row => [row, row.cells[0].textContent.toLowerCase()]));
  const input = controls.querySelector("input");
  const status = controls.querySelector("select");

  // The page's entry in the history outlives a reload, such as that after a replay.
  const kept = { search: "", status: "", ...history.state };
  const keep = change => history.replaceState(Object.assign(kept, change), "");

  const search = () => {
    const words = input.value.toLowerCase().split(/\s+/);
    for (const row of rows) {
      const hasStatus = status.value === "" || row.dataset.status === status.value;
      row.hidden = !hasStatus || !words.every(word => texts.get(row).includes(word));
    }
    controls.querySelector("output").value = `${rows.filter(row => !row.hidden).length} of ${rows.length}`;
  };
  controls.addEventListener("input", () => {
    keep({ search: input.value, status: status.value });
    search();
  });
  input.value = kept.search;
  status.value = kept.status;
  search();
  controls.hidden = false;

  const headings = [...table.tHead.rows[0].cells];
  const isNumeric = heading => heading.classList.contains("n");
  const sort = (heading, descending) => {
    const numeric = isNumeric(heading);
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
    button.addEventListener("click", () => {
      const order = heading.getAttribute("aria-sort");
      keep({ column: heading.cellIndex, descending: order === null ? isNumeric(heading) : order === "ascending" });
      sort(heading, kept.descending);
    });
    heading.replaceChildren(button);
  }
  if (kept.column !== undefined) {
    sort(headings[kept.column], kept.descending);
  }
  table.classList.add("sortable");
}
