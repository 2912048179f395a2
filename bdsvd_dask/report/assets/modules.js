// The table of one level's modules.

const FIRST_MODULES = 15;
const HUBS = 5;
const HELD_NAMED = 3;

function moduleColumns(level) {
  return [
    { title: "Module", kind: "number", cell: (row) => level.button(row), key: (row) => row },
    {
      title: "Size",
      kind: "number",
      cell: (row) => count(level.size[row]),
      key: (row) => level.size[row],
      descending: true,
    },
  ];
}

function moduleTable(level) {
  const rows = range(level.size.length);
  if (!rows.length) return element("p", {}, "No branch is a module at this level.");
  const block = (row) => blocks[level.leftmost[row]];
  const columns = [
    ...moduleColumns(level),
    rows.some(block) && { title: "Block", kind: "number", cell: (row) => `${block(row)}`, key: block },
    {
      title: "Explained",
      kind: "number",
      cell: (row) => percent(level.explained[row]),
      key: (row) => level.explained[row],
      descending: true,
    },
    { title: "Hubs", kind: "text", cell: (row) => level.hubs(row, HUBS) },
    ...(level.own ? annotations.map(closestColumn) : [heldColumn(level)]),
  ];
  return table(columns, rows, FIRST_MODULES, "module");
}

function closestColumn(annotation) {
  const { noun, matches, rank } = annotation;
  return {
    title: `Closest ${noun}`,
    kind: "text",
    cell: (row) => closest(annotation, row) ?? small("none"),
    key: (row) => (row in matches ? rank(matches[row].best[0]) : null),
  };
}

function heldColumn(level) {
  function cell(row) {
    const held = own.modulesOf(level.members[row]);
    const named = held.slice(0, HELD_NAMED).map(([module]) => {
      const match = annotations.map(({ matches }) => matches[module]?.best[0]).findLast(Boolean);
      return [own.button(module), match && [" ", match.weak ? small("weak match: ") : null, isolated(match.name)]];
    });
    const others = held.length - named.length;
    return [joined(named, " "), others > 0 && [" ", small(`and ${count(others)} more`)]];
  }
  return { title: "This result's modules", kind: "text", cell };
}
