// The search for variables.

const FIRST_VARIABLES = 10;
const MISSING_NAMED = 10;

function variableColumns(variables, lowered) {
  const inModule = (row) => variables.module[row] >= 0;
  const columns = [
    {
      title: "Variable",
      kind: "text",
      cell: (row) => isolated(variables.name[row]),
      key: (row) => lowered[row],
    },
    {
      title: "Block",
      kind: "number",
      cell: (row) => String(variables.block[row]),
      key: (row) => variables.block[row],
    },
    {
      title: "Module",
      kind: "number",
      cell: (row) => (inModule(row) ? moduleButton(variables.module[row]) : "none"),
      key: (row) => (inModule(row) ? variables.module[row] : null),
    },
    {
      title: "Membership",
      kind: "number",
      cell: (row) => (inModule(row) ? signed(variables.hundredths[row] / 100) : ""),
      key: (row) => (inModule(row) ? variables.hundredths[row] : null),
      descending: true,
    },
  ];
  const note = (row) => variables.note[row];
  if (variables.note.some(Boolean)) {
    columns.push({ title: "Note", kind: "text", cell: note, key: (row) => note(row) || null });
  }
  return columns;
}

// Whole names come first, then those that begin with the query. If no name holds it, the query is
// taken as a list of whole names.
function search(query, rows, lowered) {
  const wanted = query.toLowerCase();
  const ranks = [[], [], []];
  for (const row of rows) {
    const place = lowered[row].indexOf(wanted);
    if (place >= 0) ranks[lowered[row] === wanted ? 0 : place === 0 ? 1 : 2].push(row);
  }
  const found = ranks.flat();
  const listed = query.split(/[\s,;]+/).filter(Boolean);
  if (found.length || listed.length < 2) return { found, missing: [] };
  const names = new Set(listed.map((name) => name.toLowerCase()));
  const whole = rows.filter((row) => names.has(lowered[row]));
  const seen = new Set(whole.map((row) => lowered[row]));
  return { found: whole, missing: listed.filter((name) => !seen.has(name.toLowerCase())) };
}

function startVariables(variables) {
  const section = document.getElementById("variables");
  const [query, within, copy] = ["query", "within", "copy-names"].map((id) =>
    document.getElementById(id),
  );
  const lowered = variables.name.map((name) => name.toLowerCase());
  const everything = lowered.map((_, row) => row);
  const table = new Table(section, variableColumns(variables, lowered), FIRST_VARIABLES, "variable");

  function update() {
    const text = query.value.trim();
    const inModule = (row) => variables.module[row] === within.valueAsNumber;
    const rows = within.value === "" ? everything : everything.filter(inModule);
    const { found, missing } = text ? search(text, rows, lowered) : { found: rows, missing: [] };
    const named = missing.slice(0, MISSING_NAMED).join(", ");
    const others = missing.length - MISSING_NAMED;
    const rest = others > 0 ? ` and ${count(others)} more` : "";
    table.show(found, missing.length ? `Not found: ${named}${rest}.` : "");
    copy.disabled = !found.length;
    section.classList.toggle("unfiltered", !text && within.value === "");
  }

  query.addEventListener("input", update);
  within.addEventListener("input", update);
  copyOnClick(copy, () => table.rows.map((row) => variables.name[row]).join("\n"));
  document.addEventListener("click", (event) => {
    const module = event.target.closest("[data-module]")?.dataset.module;
    if (module === undefined) return;
    query.value = "";
    within.value = module;
    update();
    section.scrollIntoView();
    within.focus({ preventScroll: true });
  });
  update();
}
