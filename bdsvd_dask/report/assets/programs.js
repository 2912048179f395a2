// The programs: their table, and what the panel shows of them.

const FIRST_PROGRAMS = 40;
const TOP_VARIABLES = 7;
const MODULES_NAMED = 3;

function unpackPrograms({ size, against, explained, note, variable, hundredths }) {
  let next = 0;
  return size.map((rising, number) => {
    const pairs = range(rising + against[number]).map(() => [variable[next], hundredths[next++] / 100]);
    const [up, down] = [pairs.slice(0, rising), pairs.slice(rising).reverse()];
    // A module is inside a program that has most of its variables.
    const inside = own.modulesOf(pairs.map(([member]) => member)).filter(([module, shared]) => 2 * shared > own.size[module]);
    return { number, up, down, inside, loadings: new Map(pairs), explained: explained[number], note: note[number] };
  });
}

const programs = data.programs ? unpackPrograms(data.programs) : [];
const programAnnotations = annotationsOf(data.programs ?? {});

const bestSetOf = ({ number }) => data.programs.geneSets?.[number]?.best[0];
const topOf = ({ up }, most) => joined(up.slice(0, most).map(([variable]) => isolated(names[variable])), ", ");
const doubtOf = ({ note }) => note && element("span", { className: "match doubt" }, "In doubt: ", isolated(note), ".");

function namingSet(program) {
  const best = bestSetOf(program);
  if (!best) return null;
  const name = best.weak ? small("weak match: ", isolated(best.name), ",") : element("b", {}, isolated(best.name));
  return element("span", { className: "match" }, name, " ", small(`${count(best.overlap)} shared`));
}

function programButton({ number }) {
  const node = element("button", { type: "button", className: "program", ariaLabel: `Program ${number}` }, `P${number}`);
  node.dataset.program = number;
  return node;
}

function programLine(program, remark) {
  const best = bestSetOf(program);
  const label = best && element("span", { className: "match" }, small(best.weak ? "weak match: " : "gene set "), isolated(best.name));
  return [programButton(program), element("span", {}, topOf(program, 3), " ", small(remark), label)];
}

// Pairs of a program and the variable's loading on it, the strongest first.
function programsOf(variable) {
  const pairs = programs.filter(({ loadings }) => loadings.has(variable)).map((program) => [program, program.loadings.get(variable)]);
  return pairs.sort((a, b) => Math.abs(b[1]) - Math.abs(a[1]));
}

function programsWith(variable) {
  const pairs = programsOf(variable);
  const line = ([program, loading]) => programLine(program, `loading ${signed(loading)}`);
  const lines = pairs.length ? list("lines", pairs, line, FIRST_LINES, "program") : help("It is in no program.");
  return programs.length > 0 && part("Its programs", lines);
}

function programsAround(module) {
  const around = programs.filter(({ inside }) => inside.some(([other]) => other === module));
  const line = (program) => programLine(program, counted(program.up.length, "variable"));
  return around.length > 0 && part("Inside the programs", list("lines", around, line, FIRST_LINES, "program"));
}

function programTable() {
  const describe = (program) => [namingSet(program), topOf(program, TOP_VARIABLES), doubtOf(program)];
  function modules({ inside }) {
    const others = inside.length - MODULES_NAMED;
    const named = inside.slice(0, MODULES_NAMED).map(([module]) => own.button(module));
    return inside.length ? [joined(named, " "), others > 0 && [" ", small(`+${count(others)}`)]] : small("none");
  }
  const tested = programAnnotations.filter(({ noun }) => noun !== "gene set").map((annotation) => {
    const { title, cell, key } = closestColumn(annotation);
    return { title, kind: "text", cell: ({ number }) => cell(number), key: ({ number }) => key(number) };
  });
  const columns = [
    { title: "Program", kind: "number", cell: programButton, key: ({ number }) => number },
    { title: "Size", kind: "number", cell: ({ up }) => count(up.length), key: ({ up }) => up.length, descending: true },
    { title: data.programs.geneSets ? "Best gene set, and top variables" : "Top variables", kind: "text", cell: describe },
    ...tested,
    { title: "Modules inside", kind: "text unbroken", cell: modules },
  ];
  return table(columns, programs, FIRST_PROGRAMS, "program");
}

function programView(program) {
  const { number, up, down, inside, explained } = program;
  const variables = up.map(([variable]) => variable);
  const line = ([module, shared]) => ownLine(module, `${count(shared)} of ${count(own.size[module])}`);
  const content = () => [
    help(
      `${counted(up.length, "variable")} up and ${count(down.length)} down. `,
      `It has ${(100 * explained).toFixed(1)}% of all variance.`,
      doubtOf(program),
    ),
    element("p", { className: "actions" }, copyNames(variables)),
    part("Variables that rise with it, by loading", memberships(up)),
    programAnnotations.map((annotation) => part(annotation.heading, matchesOf(annotation, number))),
    data.programs.cohorts && part("Coherence in each cohort", coherenceList(data.programs.cohorts, number, "cohort")),
    inside.length > 0 && part("Modules inside it", list("lines", inside, line, FIRST_LINES, "module")),
    down.length > 0 && part("Variables that fall as it rises", memberships(down)),
  ];
  return { title: `Program ${number}`, content };
}
