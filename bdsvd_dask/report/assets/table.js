// Elements, and lists that draw only the rows asked for. Strings become text nodes, never markup.

const MORE_ROWS = 100;
const CONFIRMATION_MS = 1500;

const count = (number) => number.toLocaleString("en-US");
const counted = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;
const signed = (number) => number.toFixed(2).replace("-", "−");
const percent = (share) => `${Math.round(100 * share)}%`;
const rate = (value) => (value >= 0.001 ? String(value) : value ? value.toExponential(0) : "0");
const range = (length) => Array.from({ length }, (_, index) => index);
const byId = (id) => document.getElementById(id);

// Children may be nested in arrays, and false or null for none.
const present = (children) => children.flat(Infinity).filter((child) => child || child === "");

function element(tag, properties, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...present(children));
  return node;
}

const small = (...content) => element("small", {}, content);
const help = (...content) => element("p", { className: "help" }, content);
const button = (label, onclick) => element("button", { type: "button", onclick }, label);
const joined = (items, separator) => items.flatMap((item) => [separator, item]).slice(1);

// Isolated, so that a right-to-left name cannot reorder its neighbours.
const isolated = (name) => element("bdi", {}, name);

async function toClipboard(text) {
  try {
    await navigator.clipboard.writeText(text);
    return true;
  } catch {
    // Browsers withhold the clipboard from pages served over plain HTTP.
    const focused = document.activeElement;
    const field = element("textarea", { value: text, style: "position: fixed; top: 0; opacity: 0" });
    document.body.append(field);
    field.select();
    const copied = document.execCommand("copy");
    field.remove();
    focused.focus();
    return copied;
  }
}

function copyButton(label, text) {
  const node = button(label, async () => {
    node.textContent = (await toClipboard(text())) ? "Copied" : "The browser refused";
    setTimeout(() => (node.textContent = label), CONFIRMATION_MS);
  });
  node.className = "screen";
  return node;
}

// Fills `body` with line(row) for the first rows. `footer` counts them and offers more.
class Pages {
  constructor(body, rows, line, firstRows, noun) {
    Object.assign(this, { body, rows, line, noun });
    this.status = element("span", { role: "status" });
    this.more = Object.assign(button("Show more", () => this.showMore()), { className: "more" });
    this.footer = element("p", { className: "below" }, this.status, this.more);
    this.draw(firstRows);
  }

  // The keyboard goes on from the first new row, since the button moves away or disappears.
  showMore() {
    const firstNew = this.shown;
    this.draw(firstNew + MORE_ROWS);
    Object.assign(this.body.children[firstNew], { tabIndex: -1 }).focus();
  }

  draw(wanted) {
    const total = this.rows.length;
    this.shown = Math.min(wanted, total);
    this.body.replaceChildren(...this.rows.slice(0, this.shown).map(this.line));
    this.status.textContent = `${count(this.shown)} of ${counted(total, this.noun)}.`;
    this.footer.hidden = this.shown === total;
  }
}

function list(className, rows, content, firstRows, noun) {
  const body = element("ul", { className });
  const line = (row) => element("li", {}, content(row));
  return [body, new Pages(body, rows, line, firstRows, noun).footer];
}

// A column has a title, a kind ("number" or "text"), cell(row) that returns its content, and
// optionally key(row) to sort by, with null last, and whether that starts descending.
function table(columns, rows, firstRows, noun) {
  columns = columns.filter(Boolean);
  const cells = (row) => columns.map(({ kind, cell }) => element("td", { className: kind }, cell(row)));
  const body = element("tbody", {});
  const pages = new Pages(body, rows, (row) => element("tr", {}, cells(row)), firstRows, noun);

  function sort(column, heading) {
    const before = heading.ariaSort;
    const descending = before ? before === "ascending" : Boolean(column.descending);
    const sign = descending ? -1 : 1;
    const keyed = rows.map((row) => [column.key(row), row]);
    keyed.sort(([a], [b]) => {
      if (a === b) return 0;
      if (a === null || b === null) return a === null ? 1 : -1;
      return a < b ? -sign : sign;
    });
    pages.rows = keyed.map(([, row]) => row);
    for (const other of headings) other.ariaSort = null;
    heading.ariaSort = descending ? "descending" : "ascending";
    pages.draw(pages.shown);
  }

  const headings = columns.map((column) => {
    const heading = element("th", { scope: "col", className: column.kind });
    heading.append(column.key ? button(column.title, () => sort(column, heading)) : column.title);
    return heading;
  });
  const node = element("table", {}, element("thead", {}, element("tr", {}, headings)), body);
  return [element("div", { className: "scroll" }, node), pages.footer];
}
