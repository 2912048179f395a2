// The table of modules.

const FIRST_MODULES = 20;
const HUBS = 5;

function startModules({ modules, variables, traits, geneSets }) {
  const block = (row) => variables.block[modules.start[row]];
  const hubs = (row) => {
    const start = modules.start[row];
    const names = variables.name.slice(start, start + Math.min(HUBS, modules.size[row]));
    return names.flatMap((name) => [", ", isolated(name)]).slice(1);
  };
  const columns = [
    { title: "Module", kind: "number", cell: moduleButton, key: (row) => row },
    { title: "Block", kind: "number", cell: (row) => String(block(row)), key: block },
    {
      title: "Size",
      kind: "number",
      cell: (row) => count(modules.size[row]),
      key: (row) => modules.size[row],
      descending: true,
    },
    {
      title: "Explained",
      kind: "number",
      cell: (row) => `${Math.round(100 * modules.explained[row])}%`,
      key: (row) => modules.explained[row],
      descending: true,
    },
    { title: "Hubs", kind: "text", cell: hubs },
  ];
  if (traits) {
    const detail = (best) => `r = ${signed(best.correlation)}`;
    columns.push(bestMatch("trait", traits, detail, (best) => -Math.abs(best.correlation)));
  }
  if (geneSets) {
    const detail = (best) => `${count(best.overlap)} shared, FDR ${best.fdr.toExponential(0)}`;
    columns.push(bestMatch("gene set", geneSets, detail, (best) => best.fdr));
  }
  const table = new Table(document.getElementById("modules"), columns, FIRST_MODULES, "module");
  table.show(modules.size.map((_, row) => row));
}

function bestMatch(noun, matches, detail, rank) {
  const small = (text) => element("small", {}, text);
  return {
    title: `Closest ${noun}`,
    kind: "text",
    cell: (row) =>
      row in matches
        ? [isolated(matches[row].name), " ", small(detail(matches[row]))]
        : small(`no significant ${noun}`),
    key: (row) => (row in matches ? rank(matches[row]) : null),
  };
}
