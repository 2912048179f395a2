// What the panel shows of a module or a variable.
//
// A view has a title and content(). For the tree it may have a `level` to show, an `extent` of
// leaves to frame, `marked` variables, and an `anchor`: the variable to follow to another level.

const FIRST_MEMBERS = 24;
const FIRST_LINES = 6;

const part = (heading, ...content) => [element("h3", {}, heading), content];
const copyNames = (variables) =>
  copyButton("Copy names", () => variables.map((variable) => names[variable]).join("\n"));
const moduleLine = (level, module, ...content) => [level.button(module), element("span", {}, content)];

function variableButton(variable) {
  const node = element("button", { type: "button", className: "name" }, isolated(names[variable]));
  node.dataset.variable = variable;
  return node;
}

function treeButton(extent) {
  if (extent[0] > data.joinThousandths.length || !byId("tree")) return null;
  return element("button", { type: "button", id: "locate", className: "screen" }, "Show in tree");
}

function memberships(pairs) {
  const cell = ([variable, value]) => [variableButton(variable), small(signed(value))];
  const [body, footer] = list("members", pairs, cell, FIRST_MEMBERS, "variable");
  const letters = pairs.reduce((most, [variable]) => Math.max(most, names[variable].length), 0);
  body.style.setProperty("--letters", letters);
  return [body, footer];
}

// The result's own modules among some variables, each with its closest trait and gene set.
function sharing(heading, variables) {
  const held = own.modulesOf(variables);
  const line = ([module, shared]) => {
    const share = shared < own.size[module] ? `${count(shared)} of` : "all";
    return ownLine(module, `${share} ${count(own.size[module])}`);
  };
  return held.length > 0 && part(heading, list("lines", held, line, FIRST_LINES, "module"));
}

function ownLine(module, remark) {
  const below = annotations.map((annotation) => {
    const match = closest(annotation, module);
    return match && element("span", { className: "match" }, small(`${annotation.noun} `), match);
  });
  return moduleLine(own, module, own.hubs(module, 3), " ", small(remark), below);
}

function moduleView(level, module) {
  const members = level.members[module];
  const extent = level.extents[module];
  const about = level.estimated ? "about " : "";
  const content = () => [
    help(
      `${counted(members.length, "variable")} in block ${blocks[members[0]]}. `,
      `Its score explains ${about}${percent(level.explained[module])} of their variance.`,
    ),
    element("p", { className: "actions" }, copyNames(members), treeButton(extent)),
    part(
      `Variables, by ${level.estimated ? "estimated " : ""}membership`,
      memberships(members.map((variable) => [variable, level.membership[variable]])),
    ),
    level.own ? findings(module) : [sharing("Overlap with this result's modules", members), recipe(level)],
  ];
  const colour = level.fill(module);
  return { title: level.title(module), colour, level, extent, anchor: members[0], content };
}

function findings(module) {
  const further = data.further.filter((row) => row[1] === module);
  const pairs = further.map(([variable, , hundredths]) => [variable, hundredths / 100]);
  return [
    annotations.map((annotation) => part(annotation.heading, matchesOf(annotation, module))),
    programsAround(module),
    data.cohorts && part("Coherence in each cohort", coherenceList(data.cohorts, module, "cohort")),
    data.differential && part("Coherence in each group", differenceOf(module)),
    pairs.length > 0 && part("Further members, estimated", memberships(pairs)),
  ];
}

function matchesOf({ noun, matches, detail }, module) {
  if (!(module in matches)) return help(`No significant ${noun}.`);
  const { best, total } = matches[module];
  const line = (match) =>
    element("li", {}, isolated(match.name), small(`${detail(match)}, FDR ${rate(match.fdr)}`));
  const others = total - best.length;
  return [
    element("ul", { className: "matches" }, best.map(line)),
    others > 0 && help(`${count(others)} weaker ${others === 1 ? "one is" : "ones are"} not shown.`),
  ];
}

function differenceOf(module) {
  const { q, listed } = data.differential;
  if (q[module] === null) return help("The groups could not be compared.");
  const verdict = listed.includes(module) ? "The groups differ" : "No significant difference";
  return [help(`${verdict} (FDR ${rate(q[module])}).`), coherenceList(data.differential, module, "group")];
}

function recipe({ resolution }) {
  const command = `bdsvd recut . -o resolution-${resolution} --resolution ${resolution}`;
  return part(
    "To work at this level",
    help("Run this in the output folder. It needs no data, and numbers the modules as they are here."),
    element("pre", {}, joined(command.split(" ").map((word) => element("span", {}, word)), " ")),
    element("p", { className: "actions" }, copyButton("Copy command", () => command)),
    help("In Python: ", element("code", {}, `result.recut(resolution=${resolution})`)),
  );
}

function variableView(variable) {
  const module = own.moduleOf[variable];
  const extent = [variable, variable + 1];
  const further = data.further.filter((row) => row[0] === variable);
  const alone = ![variable - 1, variable + 1].some((other) => blocks[other] === blocks[variable]);
  const content = () => [
    help(
      `In block ${blocks[variable]}${alone ? ", alone" : ""}${module === NONE ? ", and in no module" : ""}. `,
      notes[variable] === "attached" && "It is only attached to the block, without a confirmed link.",
      notes[variable] && notes[variable] !== "attached" && `Left out of the search: ${notes[variable]}.`,
    ),
    element("p", { className: "actions" }, treeButton(extent)),
    module !== NONE &&
      part("Its module", list("lines", [module], (module) => ownLine(module, membershipIn(own)), 1, "")),
    programsWith(variable),
    further.length > 0 && part("It also belongs to", list("lines", further, furtherLine, FIRST_LINES, "module")),
    levels.length > 1 && !alone && part("At each level", levelsOf(variable)),
    module !== NONE && help("Membership is the correlation with a module's score, the variable itself left out."),
  ];
  const membershipIn = (level) =>
    `membership ${level.estimated ? "about " : ""}${signed(level.membership[variable])}`;
  const furtherLine = ([, other, hundredths]) =>
    ownLine(other, `membership about ${signed(hundredths / 100)}`);
  return { title: isolated(names[variable]), extent, marked: [variable], content };
}

function levelsOf(variable) {
  const placed = (content) => (level) =>
    level.moduleOf[variable] === NONE ? null : content(level, level.moduleOf[variable]);
  const moduleCell = placed((level, module) => level.button(module));
  const columns = [
    { title: "Level", kind: "number", cell: (level) => element(level.own ? "b" : "span", {}, level.label) },
    { title: "Module", kind: "number", cell: (level) => moduleCell(level) ?? "none" },
    { title: "Size", kind: "number", cell: placed((level, module) => count(level.size[module])) },
    { title: "Hubs", kind: "text", cell: placed((level, module) => level.hubs(module, 2)) },
  ];
  return table(columns, levels, levels.length, "level");
}
