// Tables that sort. A page's scripts are joined into one, and this is the first.
const byId = (id) => document.getElementById(id);
const all = (selector, parent = document) => [...parent.querySelectorAll(selector)];

function add(parent, tag, properties = {}) {
  return parent.appendChild(Object.assign(document.createElement(tag), properties));
}

const numberIn = (text) => Number(text.replace(/%$/, ""));
const collator = new Intl.Collator("en", { numeric: true });

// By the heading that is marked. Numbers go by their value, and empty cells come last either way.
function sortTable(table) {
  const heading = table.querySelector("[aria-sort]");
  if (!heading) return;
  const sign = heading.getAttribute("aria-sort") === "ascending" ? 1 : -1;
  const textOf = (row) => row.cells[heading.cellIndex].textContent.trim();
  const rows = [...table.tBodies[0].rows].sort((one, other) => {
    const [a, b] = [one, other].map(textOf);
    if (!a || !b) return !a - !b;
    return sign * (numberIn(a) - numberIn(b) || collator.compare(a, b));
  });
  table.tBodies[0].append(...rows);
}

for (const table of all("table.sortable")) {
  const headings = all("thead th", table);
  for (const heading of headings) {
    const texts = [...table.tBodies[0].rows].map((row) => row.cells[heading.cellIndex].textContent.trim());
    if (texts.some(Boolean) && !texts.map(numberIn).some(Number.isNaN)) {
      for (const row of table.rows) row.cells[heading.cellIndex].classList.add("number");
    }
    const textContent = heading.textContent;
    heading.replaceChildren();
    add(heading, "button", { type: "button", textContent }).addEventListener("click", () => {
      const order = heading.getAttribute("aria-sort") === "ascending" ? "descending" : "ascending";
      for (const each of headings) each.removeAttribute("aria-sort");
      heading.setAttribute("aria-sort", order);
      sortTable(table);
    });
  }
}
