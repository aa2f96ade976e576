"use strict";

const FEWEST_ROWS_TO_FILTER = 11;
const collator = new Intl.Collator(undefined, { numeric: true });

function element(tag, properties) {
  return Object.assign(document.createElement(tag), properties);
}

// Cells without a value go last in both directions.
function sortedRows(rows, column, numeric, direction) {
  const keyed = rows.map((row) => {
    const cell = row.cells[column];
    const key = numeric ? parseFloat(cell.dataset.value) : cell.textContent;
    return { row, key, missing: numeric ? Number.isNaN(key) : key === "" };
  });
  const compare = numeric ? (a, b) => a - b : collator.compare;
  keyed.sort((a, b) => (a.missing || b.missing ? a.missing - b.missing : direction * compare(a.key, b.key)));
  return keyed.map((each) => each.row);
}

function enhance(holder) {
  const body = holder.querySelector("tbody");
  const headers = [...holder.querySelectorAll("th")];
  let rows = [...body.rows];
  let limit = Number(holder.dataset.firstRows);
  const words = (row) => [...row.querySelectorAll(".text, .note")].map((cell) => cell.textContent).join(" ");
  const searchable = new Map(rows.map((row) => [row, words(row).toLowerCase()]));
  const filter = element("input", { type: "search", placeholder: "Filter by name" });
  const status = element("span");
  const showAll = element("button", { type: "button", textContent: "Show all" });
  filter.setAttribute("aria-label", "Filter rows by name");
  status.setAttribute("role", "status");

  function refresh() {
    const wanted = filter.value.toLowerCase().split(/\s+/);
    let matches = 0;
    for (const row of rows) {
      const matching = wanted.every((word) => searchable.get(row).includes(word));
      matches += matching;
      row.hidden = !matching || matches > limit;
    }
    const count = (number) => number.toLocaleString("en");
    const filtered = filter.value ? ` (${count(matches)} matching “${filter.value}”)` : "";
    status.textContent = `Showing ${count(Math.min(matches, limit))} of ${count(rows.length)} rows${filtered}`;
    showAll.hidden = matches <= limit;
  }

  headers.forEach((header, column) => {
    const button = element("button", { type: "button", textContent: header.textContent, title: "Sort" });
    header.replaceChildren(button);
    button.addEventListener("click", () => {
      const ascending = header.getAttribute("aria-sort") !== "ascending";
      headers.forEach((other) => other.removeAttribute("aria-sort"));
      header.setAttribute("aria-sort", ascending ? "ascending" : "descending");
      rows = sortedRows(rows, column, header.classList.contains("number"), ascending ? 1 : -1);
      body.replaceChildren(...rows);
      refresh();
    });
  });
  filter.addEventListener("input", refresh);
  showAll.addEventListener("click", () => {
    limit = Infinity;
    refresh();
  });
  if (rows.length >= FEWEST_ROWS_TO_FILTER) {
    const controls = element("div", { className: "controls" });
    controls.append(filter, status, showAll);
    holder.prepend(controls);
  }
  refresh();
}

document.querySelectorAll(".table").forEach(enhance);
