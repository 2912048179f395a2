// The search for variables, traits and gene sets.

const FIRST_MATCHES = 15;
const MISSING_NAMED = 10;

const lowered = names.map((name) => name.toLowerCase());

// Whole names come first, then those that begin with the query. If no name holds it, the query is
// taken as a list of whole names, and `missing` has those that are not there.
function search(query) {
  const wanted = query.toLowerCase();
  const ranks = [[], [], []];
  lowered.forEach((name, variable) => {
    const place = name.indexOf(wanted);
    if (place >= 0) ranks[name === wanted ? 0 : place === 0 ? 1 : 2].push(variable);
  });
  const found = ranks.flat();
  const listed = query.split(/[\s,;]+/).filter(Boolean);
  if (found.length || listed.length < 2) {
    return { found, single: found.length === 1 || ranks[0].length === 1 };
  }
  const asked = new Set(listed.map((name) => name.toLowerCase()));
  const whole = range(names.length).filter((variable) => asked.has(lowered[variable]));
  const seen = new Set(whole.map((variable) => lowered[variable]));
  return { found: whole, missing: listed.filter((name) => !seen.has(name.toLowerCase())) };
}

function searchView(query) {
  const { found, single, missing } = search(query);
  const named = query ? [annotatedPrograms, annotatedModules].map((find) => find(query.toLowerCase())) : [];
  if (single) {
    const view = variableView(found[0]);
    const others = () => found.length > 1 && part("Other names", variableTable(found.slice(1)));
    return { ...view, query, content: () => [view.content(), others(), named] };
  }
  const content = () => [
    found.length > 0 && [
      element("p", { className: "actions" }, copyNames(found)),
      missing?.length > 0 && notFound(missing),
      missing && sharing("Their modules", found),
      variableTable(found),
    ],
    named,
  ];
  const title = found.length ? counted(found.length, "variable") : "No variable matches";
  return { title, query, marked: query ? found : [], content };
}

function notFound(missing) {
  const others = missing.length - MISSING_NAMED;
  const rest = others > 0 ? ` and ${count(others)} more` : "";
  return help("Not found: ", joined(missing.slice(0, MISSING_NAMED).map(isolated), ", "), rest, ".");
}

function variableTable(variables) {
  const placed = (value) => (row) => (own.moduleOf[row] === NONE ? null : value(row));
  const columns = [
    { title: "Variable", kind: "text", cell: variableButton, key: (row) => lowered[row] },
    {
      title: "Module",
      kind: "number",
      cell: (row) => placed((row) => own.button(own.moduleOf[row]))(row) ?? "none",
      key: placed((row) => own.moduleOf[row]),
    },
    {
      title: "Membership",
      kind: "number",
      cell: placed((row) => signed(own.membership[row])),
      key: placed((row) => own.membership[row]),
      descending: true,
    },
    programs.length > 0 && {
      title: "Programs",
      kind: "text",
      cell: (row) => joined(programsOf(row).map(([program]) => programButton(program)), " "),
    },
  ];
  return table(columns, variables, FIRST_MATCHES, "variable");
}

const annotatedModules = (wanted) => annotated(annotations, wanted, "module", (module) => own.button(module));
const annotatedPrograms = (wanted) => annotated(programAnnotations, wanted, "program", (number) => programButton(programs[number]));

function annotated(kinds, wanted, noun, link) {
  return kinds.map(({ heading, matches, detail, rank }) => {
    const hits = Object.entries(matches).flatMap(([number, { best }]) =>
      best.filter(({ name }) => name.toLowerCase().includes(wanted)).map((match) => [+number, match]),
    );
    hits.sort((a, b) => rank(a[1]) - rank(b[1]));
    const line = ([number, match]) => [link(number), element("span", {}, isolated(match.name), " ", small(detail(match)))];
    const title = `${heading} of that name${noun === "program" ? ", in programs" : ""}`;
    return hits.length > 0 && part(title, list("lines", hits, line, FIRST_LINES, noun));
  });
}
