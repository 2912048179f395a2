// A sortable table that draws only the rows asked for. Strings become text nodes, never markup.

const MORE_ROWS = 100;

const count = (number) => number.toLocaleString("en-US");
const signed = (number) => number.toFixed(2).replace("-", "−");

function element(tag, properties, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

// Isolated, so that a right-to-left name cannot reorder its neighbours.
const isolated = (name) => element("bdi", {}, name);

function moduleButton(module) {
  const button = element("button", { type: "button", className: "link" }, String(module));
  button.dataset.module = module;
  button.setAttribute("aria-label", `List module ${module}`);
  return button;
}

class Table {
  // A row is an index. A column has a title, a kind ("number" or "text"), cell(row) that returns
  // its content, and optionally key(row) to sort by, with null last, and the first direction.
  constructor(section, columns, firstRows, noun) {
    Object.assign(this, { columns, firstRows, noun });
    this.body = section.querySelector("tbody");
    this.status = section.querySelector("[role=status]");
    this.more = section.querySelector(".more");
    this.more.addEventListener("click", () => this.showMore());
    this.headings = columns.map((column) => this.heading(column));
    section.querySelector("thead").append(element("tr", {}, ...this.headings));
  }

  heading(column) {
    const cell = element("th", { scope: "col", className: column.kind }, column.title);
    if (column.key) {
      const button = element("button", { type: "button" }, column.title);
      button.addEventListener("click", () => this.sort(column, cell));
      cell.replaceChildren(button);
    }
    return cell;
  }

  show(rows, remark = "") {
    Object.assign(this, { rows, remark });
    this.markSorted(null);
    this.draw(this.firstRows);
  }

  // The keyboard goes on from the first new row, since the button moves away or disappears.
  showMore() {
    const firstNew = this.shown;
    this.draw(firstNew + MORE_ROWS);
    Object.assign(this.body.rows[firstNew], { tabIndex: -1 }).focus();
  }

  sort(column, cell) {
    const before = cell.getAttribute("aria-sort");
    const descending = before ? before === "ascending" : Boolean(column.descending);
    const sign = descending ? -1 : 1;
    const keyed = this.rows.map((row) => [column.key(row), row]);
    keyed.sort(([a, first], [b, second]) => {
      if (a === b) return first - second;
      if (a === null || b === null) return a === null ? 1 : -1;
      return a < b ? -sign : sign;
    });
    this.rows = keyed.map(([, row]) => row);
    this.markSorted(cell, descending ? "descending" : "ascending");
    this.draw(Math.max(this.shown, this.firstRows));
  }

  markSorted(cell, direction) {
    for (const heading of this.headings) heading.removeAttribute("aria-sort");
    cell?.setAttribute("aria-sort", direction);
  }

  draw(wanted) {
    const total = this.rows.length;
    this.shown = Math.min(wanted, total);
    const cells = (row) =>
      this.columns.map(({ kind, cell }) => element("td", { className: kind }, ...[cell(row)].flat()));
    const lines = this.rows.slice(0, this.shown).map((row) => element("tr", {}, ...cells(row)));
    this.body.replaceChildren(...lines);
    const part = this.shown < total ? `${count(this.shown)} of ` : "";
    const amount = `${part}${count(total)} ${this.noun}${total === 1 ? "" : "s"}.`;
    this.status.textContent = `${total ? amount : `No ${this.noun} matches.`} ${this.remark}`.trim();
    this.more.hidden = this.shown === total;
  }
}
