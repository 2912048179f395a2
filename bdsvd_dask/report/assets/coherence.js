// A module's coherence in each cohort or group of samples, as dots on one axis.

const FIRST_COHERENCES = 10;
// Of more groups, the dots are grey.
const MOST_COLOURED = 7;

// Pairs of a group's number and the module's coherence there, where it has one.
function coherences({ hundredths }, module) {
  const known = hundredths.map((values, group) => [group, values[module]]);
  return known.filter(([, value]) => value !== null).map(([group, value]) => [group, value / 100]);
}

const groupColour = ({ groups }, group) =>
  groups.length > MOST_COLOURED ? "var(--soft)" : data.palette[group];

// A coherence under 0 sits at the left end; its text has the true value.
function dots(comparison, pairs) {
  const marks = pairs.map(([group, value]) => {
    const style = `left: ${100 * Math.max(value, 0)}%; background: ${groupColour(comparison, group)}`;
    return element("i", { style, title: `${comparison.groups[group]}: ${signed(value)}` });
  });
  const ariaLabel = marks.map((mark) => mark.title).join(", ");
  return element("span", { className: "dots", role: "img", ariaLabel }, marks);
}

function coherenceTable(comparison) {
  const { groups, q, listed } = comparison;
  const extreme = (title, sign) => {
    const find = (row) => coherences(comparison, row).sort((a, b) => sign * (a[1] - b[1]))[0];
    const cell = (row) => find(row) && [isolated(groups[find(row)[0]]), " ", small(signed(find(row)[1]))];
    return { title, kind: "text", cell, key: (row) => find(row)?.[1] ?? null, descending: sign < 0 };
  };
  const columns = [
    ...moduleColumns(own),
    { title: "Hubs", kind: "text", cell: (row) => own.hubs(row, 3) },
    extreme("Lowest", 1),
    { title: "Coherence, 0 to 1", kind: "text", cell: (row) => dots(comparison, coherences(comparison, row)) },
    extreme("Highest", -1),
    q && { title: "FDR", kind: "number", cell: (row) => rate(q[row]), key: (row) => q[row] },
  ];
  const key = (name, group) => {
    const dot = element("i", { className: "dot", style: `background: ${groupColour(comparison, group)}` });
    return element("span", {}, dot, isolated(name));
  };
  const legend = groups.length <= MOST_COLOURED && element("p", { className: "legend" }, groups.map(key));
  return [legend, table(columns, listed, FIRST_COHERENCES, "module")];
}

function coherenceList(comparison, module, noun) {
  const line = (pair) => [isolated(comparison.groups[pair[0]]), dots(comparison, [pair]), small(signed(pair[1]))];
  const pairs = coherences(comparison, module).sort((a, b) => b[1] - a[1]);
  return list("coherences", pairs, line, MOST_COLOURED + 1, noun);
}
